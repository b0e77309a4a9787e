C     A reduced cell: Newton's method on the amplitudes of its modes,
C     with a J2 return map at each of its points. The state has the
C     amplitudes, the largest force so far, and each point's own.
      INTEGER, PARAMETER :: NOWN = NDEV*(1 + NTERM) + 1
      DOUBLE PRECISION Y(NY), FORCE(NY), STEP(NY), SYS(NY,0:NY)
      DOUBLE PRECISION NEW(NSTATE), LIMIT, NORM, BEFORE, DESCENT, SLOPE
      INTEGER IT, K
      Y(:N) = MATMUL(STRAIN, ROOT)
      Y(N+1:) = STATE(:NY-N)
      STEP = 0
      DESCENT = 0
      BEFORE = 0
      DO IT = 1, 60
        CALL ASSEMBLE
        IF (.NOT. OK) RETURN
        LIMIT = MAX(STATE(NY-N+1), SQRT(SUM(FORCE(:N)**2)))
        NORM = SQRT(SUM(FORCE(N+1:)**2))
        SLOPE = SUM(FORCE*STEP)
        IF (DESCENT .GT. 0 .AND. SLOPE .GT. DESCENT/2
     &      .AND. NORM .GT. 0.7D0*BEFORE) THEN
C         The last step overshot: shorten it.
          SLOPE = MAX(0.1D0, DESCENT/(DESCENT + SLOPE))
          Y = Y - (1 - SLOPE)*STEP
          STEP = SLOPE*STEP
          DESCENT = SLOPE*DESCENT
          CYCLE
        END IF
        CALL CONDENSE
        IF (NORM .LE. 1D-11*LIMIT) EXIT
        STEP(N+1:) = -SYS(N+1:,0)
        DESCENT = -SUM(FORCE*STEP)
        BEFORE = NORM
        Y = Y + STEP
      END DO
      OK = IT .LE. 60
      NEW(:NY-N) = Y(N+1:)
      NEW(NY-N+1) = LIMIT
      STATE = NEW
      STRESS = MATMUL(ROOT, SYS(:N,0))
      TANG = MATMUL(ROOT, MATMUL(SYS(:N,1:N), TRANSPOSE(ROOT)))
      CONTAINS
C     The forces and their derivative. The elastic one is the identity.
      RECURSIVE SUBROUTINE ASSEMBLE
      DOUBLE PRECISION SIG(N), SOFT(N,N), PART(NY,N)
      INTEGER P, AT, I, J
      FORCE = MATMUL(Y, CONST)
      SYS = 0
      DO I = 1, NY
        SYS(I,I) = 1
      END DO
      NEW = STATE
      DO P = 1, NPOINT
        AT = NY - N + 2 + (P - 1)*NOWN
        CALL J2(NINT(PHASE(P)), MATMUL(Y, MAPS(:,:,P)), NEW(AT),
     &    NEW(AT+1:AT+NDEV), NEW(AT+NDEV+1:AT+NOWN-1), SIG, SOFT)
        FORCE = FORCE + MATMUL(MAPS(:,:,P), WEIGHT(P)*SIG)
        IF (NEW(AT) .EQ. STATE(AT)) CYCLE
        PART = MATMUL(MAPS(:,:,P), WEIGHT(P)*SOFT)
        DO I = 1, N
          DO J = 1, NY
            SYS(:,J) = SYS(:,J) - PART(:,I)*MAPS(J,I,P)
          END DO
        END DO
      END DO
      SYS(:,0) = FORCE
      END SUBROUTINE
C     Eliminate the modes. Perfect plasticity can leave no pivot.
      RECURSIVE SUBROUTINE CONDENSE
      INTEGER J
      DO K = NY, N + 1, -1
        SYS(K,:K-1) = SYS(K,:K-1)/MAX(SYS(K,K), 1D-7)
        DO J = 0, K - 1
          SYS(:K-1,J) = SYS(:K-1,J) - SYS(:K-1,K)*SYS(K,J)
        END DO
      END DO
      DO K = N + 2, NY
        SYS(K,0) = SYS(K,0) - SUM(SYS(K,N+1:K-1)*SYS(N+1:K-1,0))
      END DO
      END SUBROUTINE
C     Backward Euler for the law L, in coordinates of the deviator whose
C     norm is von Mises'. SOFT is the elastic tangent less the true one.
      RECURSIVE SUBROUTINE J2(L, EPS, EQ, E, X, SIG, SOFT)
      INTEGER L, I, J
      DOUBLE PRECISION EPS(N), EQ, E(NDEV), X(NDEV,NTERM), SIG(N)
      DOUBLE PRECISION SOFT(N,N), S(NDEV), DIR(NDEV), TURN(NDEV)
      DOUBLE PRECISION GIVE(NDEV), KEPT(NTERM), C(NTERM), GAMMA(NTERM)
      DOUBLE PRECISION DP, LOW, HIGH, LEVEL, RISE, LEFT, SQUARE, FALL
      S = MATMUL(EPS, TRIAL(:,:,L)) - MODULI(:,L)*E
      C = TERMS(1,:NTERM,L)
      GAMMA = TERMS(2,:NTERM,L)
      DP = 0
      LOW = 0
      HIGH = HUGE(DP)
      DO I = 1, 100
        J = MAX(1, COUNT(CURVE(1,:,L) .LE. EQ + DP))
        LEFT = VOCE(1,L)*EXP(-VOCE(2,L)*(EQ + DP))
        KEPT = 1/(1 + GAMMA*DP)
        LEVEL = CURVE(2,J,L) + CURVE(3,J,L)*(EQ + DP - CURVE(1,J,L))
     &    + VOCE(1,L) - LEFT + SUM(C*KEPT)*DP
        RISE = CURVE(3,J,L) + VOCE(2,L)*LEFT + SUM(C*KEPT**2)
        GIVE = 1/(LEVEL + MODULI(:,L)*DP)
        DIR = S
        TURN = 0
        DO J = 1, NTERM
          DIR = DIR - KEPT(J)*X(:,J)
          TURN = TURN + GAMMA(J)*KEPT(J)**2*X(:,J)
        END DO
        DIR = DIR*GIVE
        TURN = (TURN - DIR*(RISE + MODULI(:,L)))*GIVE
        SQUARE = SUM(DIR**2)
        FALL = -SUM(DIR*TURN)
        IF (I .EQ. 1 .AND. SQUARE .LE. 1 + 1D-10) EXIT
        IF (ABS(SQUARE - 1) .LT. 1D-13) EXIT
        IF (SQUARE .GT. 1) LOW = DP
        IF (SQUARE .LE. 1) HIGH = DP
        DP = DP + (SQRT(SQUARE) - 1)*SQUARE/FALL
        IF (.NOT. (LOW .LT. DP .AND. DP .LT. HIGH)) DP = (LOW + HIGH)/2
      END DO
      IF (I .GT. 100) OK = .FALSE.
      E = E + DP*DIR
      SIG = MATMUL(EPS, STIFF(:,:,L)) - MATMUL(TRIAL(:,:,L), E)
      IF (DP .EQ. 0) RETURN
      EQ = EQ + DP
      DO J = 1, NTERM
        X(:,J) = KEPT(J)*(X(:,J) + C(J)*DP*DIR)
      END DO
      DO J = 1, N
        SOFT(:,J) = MATMUL(TRIAL(:,:,L), DP*GIVE*TRIAL(J,:,L)
     &    + (DIR + DP*TURN)*SUM(DIR*GIVE*TRIAL(J,:,L))/FALL)
      END DO
      END SUBROUTINE
