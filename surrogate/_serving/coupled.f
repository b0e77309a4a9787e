C     Plastic blocks that share hidden strains, which are in
C     equilibrium. Z is the hidden strains and then the scaled strain.
C     Block K has the strain Z G(:,:,K) and the constants LAW(:,K). Its
C     state is the plastic strain, its accumulated size, and maybe a
C     backstress.
      INTEGER, PARAMETER :: NZ = NHID + N, NROW = ND*NBLOCK
      DOUBLE PRECISION G(NZ,ND,NBLOCK), LAW(10,NBLOCK), ROOT(N,N)
      DOUBLE PRECISION OLD(NKEPT,NBLOCK), NEW(NKEPT,NBLOCK)
      DOUBLE PRECISION Z(NZ), DZ(NHID), MISFIT(NHID)
C     The stress S that goes with Z is the last column, beside dS/dZ.
      DOUBLE PRECISION SYSTEM(NZ,NZ+1), SLOPE, FIRST, LENGTH, SHORTER
      LOGICAL BALANCED
      INTEGER IT
      CALL MEMBER
      OLD = RESHAPE(STATE, SHAPE(OLD))
      Z = 0
      DO IT = 1, NBLOCK
        Z = Z + MATMUL(G(:,:,IT), OLD(:ND,IT))
      END DO
      Z(NHID+1:) = MATMUL(STRAIN, ROOT)/SCALES(1)
      DZ = 0
      FIRST = 0
      LENGTH = 0
      DO IT = 1, 200
        CALL ASSEMBLE
        IF (.NOT. OK) RETURN
        MISFIT = SYSTEM(:NHID,NZ+1)
        BALANCED = SUM(MISFIT**2) .LE. 1D-22*SUM(Z**2)
        SLOPE = SUM(MISFIT*DZ)
        IF (.NOT. BALANCED .AND. FIRST .LT. 0
     &      .AND. SLOPE .GT. -FIRST/2) THEN
C         The step overshot.
          SHORTER = LENGTH*MAX(FIRST/(FIRST - SLOPE), 0.1D0)
          Z(:NHID) = Z(:NHID) + (SHORTER - LENGTH)*DZ
          LENGTH = SHORTER
          CYCLE
        END IF
        CALL ELIMINATE
        IF (BALANCED) EXIT
        DZ = -SYSTEM(:NHID,NZ+1)
        LENGTH = 1
        FIRST = SUM(MISFIT*DZ)
        Z(:NHID) = Z(:NHID) + DZ
      END DO
      OK = BALANCED
      STATE = RESHAPE(NEW, SHAPE(STATE))
      STRESS = SCALES(2)*SCALES(1)*MATMUL(ROOT, SYSTEM(NHID+1:,NZ+1))
      TANG = SCALES(2)*MATMUL(ROOT,
     &  MATMUL(SYSTEM(NHID+1:,NHID+1:NZ), TRANSPOSE(ROOT)))
      CONTAINS
C     G, LAW and ROOT, from polynomials in the parameters.
      RECURSIVE SUBROUTINE MEMBER
      DOUBLE PRECISION X(NPAR), TERMS(SIZE(POWERS, 2)), RAW(10,NBLOCK)
      DOUBLE PRECISION Q(NZ,NROW+NZ), DIAG
      INTEGER I, J
      X = FE2_PROPS
      WHERE (BYLOG .GT. 0) X = LOG(X)
      X = ACOS(MAX(-1D0, MIN(1D0, (X - MIDDLE)/HALF)))
      DO I = 1, SIZE(TERMS)
        TERMS(I) = PRODUCT(COS(POWERS(:,I)*X))
      END DO
      Q = RESHAPE(MATMUL(WMAPS, TERMS(:SIZE(WMAPS, 2))), SHAPE(Q))
      DO I = 1, NZ
        DO J = 1, I - 1
          Q(I,:) = Q(I,:) - SUM(Q(I,:)*Q(J,:))*Q(J,:)
        END DO
        Q(I,:) = Q(I,:)/SQRT(SUM(Q(I,:)**2))
      END DO
      G = RESHAPE(Q(:,:NROW), SHAPE(G))
      RAW = RESHAPE(MATMUL(WLAWS, TERMS(:SIZE(WLAWS, 2))), SHAPE(RAW))
      DO I = 1, NBLOCK
        LAW(:,I) = EXP(RAW(:,I))
        LAW(1:3:2,I) = LAW(1:3:2,I)*SQRT(SUM(G(:,:,I)**2))
        LAW(6,I) = RAW(6,I)
        LAW(7,I) = LAW(7,I)/(1 + LAW(7,I))
        LAW(:,I) = LEARNED*LAW(:,I)
        IF (LEARNED(7) .EQ. 0) LAW(7,I) = 1
      END DO
      ROOT = RESHAPE(MATMUL(WROOT, TERMS(:SIZE(WROOT, 2))), SHAPE(ROOT))
      DO I = 1, N
        DIAG = EXP(ROOT(I,I))
        ROOT(I,I) = 1
        ROOT(:,I) = DIAG*ROOT(:,I)
      END DO
      END SUBROUTINE
      RECURSIVE SUBROUTINE ASSEMBLE
      DOUBLE PRECISION DCDG(ND,ND)
      INTEGER K
      SYSTEM = 0
      DO K = 1, NZ
        SYSTEM(K,K) = 1
      END DO
      SYSTEM(:,NZ+1) = Z
      NEW = OLD
      DO K = 1, NBLOCK
        CALL ADVANCE(MATMUL(Z, G(:,:,K)), LAW(:,K), NEW(:ND,K),
     &    NEW(ND+1,K), NEW(ND+2:,K), DCDG)
        SYSTEM(:,NZ+1) = SYSTEM(:,NZ+1) - MATMUL(G(:,:,K), NEW(:ND,K))
        IF (ANY(DCDG .NE. 0)) SYSTEM(:,:NZ) = SYSTEM(:,:NZ)
     &    - MATMUL(G(:,:,K), MATMUL(DCDG, TRANSPOSE(G(:,:,K))))
      END DO
      END SUBROUTINE
C     Gauss-Jordan elimination of the hidden strains.
      RECURSIVE SUBROUTINE ELIMINATE
      INTEGER I, K
      DO K = 1, NHID
        SYSTEM(K,:) = SYSTEM(K,:)/SYSTEM(K,K)
        DO I = 1, NZ
          IF (I .NE. K)
     &      SYSTEM(I,:) = SYSTEM(I,:) - SYSTEM(I,K)*SYSTEM(K,:)
        END DO
      END DO
      END SUBROUTINE
C     One block's return map, with the plastic multiplier X. RULE is
C     r, h, Q, b of the yield stress; A, B of the surface; D, F of the
C     flow; and H, gamma of the backstress. DY is the rate of Y by X.
      RECURSIVE SUBROUTINE ADVANCE(E, RULE, C, P, STORED, DCDG)
      DOUBLE PRECISION E(ND), RULE(10), C(ND), P, STORED(:), DCDG(ND,ND)
      DOUBLE PRECISION BACK(ND), SHAPES(ND), M(ND), SHIFT(ND), F(ND)
      DOUBLE PRECISION S(ND), DS(ND), V(ND), DXDG(ND), X, LOWER, UPPER
      DOUBLE PRECISION FORMER, LIMIT, HARD, KEPT, DKEPT, DY, RADIUS
      DOUBLE PRECISION EQUIV, DEQUIV, SPEED, DP
      INTEGER I
      DCDG = 0
      BACK = 0
      BACK(:SIZE(STORED)) = STORED
      SHAPES = 1
      SHAPES(1) = RULE(5) + RULE(6)**2
      S = E - C - BACK
      EQUIV = RULE(6)*S(1) + SQRT(SUM(SHAPES*S**2))
      FORMER = RULE(1) + RULE(2)*P + RULE(3)*(1 - EXP(-RULE(4)*P))
      IF (EQUIV .LE. (1 + 1D-9)*FORMER) RETURN
      M = 1
      M(1) = RULE(7)*RULE(5) + RULE(8)
      SHIFT = 0
      SHIFT(1) = RULE(7)*RULE(6)*FORMER
      LOWER = 0
      UPPER = 1D30
      X = (EQUIV/FORMER - 1)/(1 + RULE(2) + RULE(9))
      DO I = 1, 100
        KEPT = 1/(1 + RULE(10)*FORMER*X)
        DKEPT = -RULE(10)*FORMER*KEPT**2
        DY = 1 + RULE(9)*KEPT**2
        F = 1/(1 + X*(1 + KEPT*RULE(9))*M)
        S = F*(E - C - KEPT*BACK - X*(1 + KEPT*RULE(9))*SHIFT)
        V = M*S + SHIFT
        DS = -F*(DKEPT*BACK + DY*V)
        RADIUS = SQRT(SUM(SHAPES*S**2))
        EQUIV = RULE(6)*S(1) + RADIUS
        DEQUIV = RULE(6)*DS(1) + SUM(SHAPES*S*DS)/RADIUS
        SPEED = SQRT(SUM(M*S**2))
        DP = SPEED + X*SUM(M*S*DS)/SPEED
        HARD = RULE(3)*EXP(-RULE(4)*(P + X*SPEED))
        LIMIT = RULE(1) + RULE(2)*(P + X*SPEED) + RULE(3) - HARD
        HARD = RULE(2) + RULE(4)*HARD
        IF (ABS(EQUIV - LIMIT) .LE. 1D-13*(RADIUS + LIMIT)) EXIT
        IF (EQUIV .GT. LIMIT) THEN
          LOWER = X
        ELSE
          UPPER = X
        END IF
        X = X + (EQUIV - LIMIT)/(HARD*DP - LIMIT*DEQUIV/EQUIV)
        IF (.NOT. (X .GT. LOWER .AND. X .LT. UPPER))
     &    X = MIN((LOWER + UPPER)/2, 2*LOWER + 1)
      END DO
      IF (I .GT. 100) OK = .FALSE.
      C = C + X*V
      P = P + X*SPEED
      BACK = KEPT*(BACK + RULE(9)*X*V)
      STORED = BACK(:SIZE(STORED))
      DXDG = (SHAPES/RADIUS - HARD*X*M/SPEED)*S
      DXDG(1) = DXDG(1) + RULE(6)
      DXDG = F*DXDG/(HARD*DP - DEQUIV)
      DO I = 1, ND
        DCDG(:,I) = (V + X*M*DS)*DXDG(I)
        DCDG(I,I) = DCDG(I,I) + X*M(I)*F(I)
      END DO
      END SUBROUTINE
