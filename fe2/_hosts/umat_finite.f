
C     Large strain. The model sees the logarithmic strain of DFGRD1, and
C     answers with the stress T that does work on it. The last NTENS
C     state variables keep that. The host gets the Cauchy stress.
      RECURSIVE SUBROUTINE {name}_F(
     &  STRESS, STATEV, DDSDDE, SSE, SPD, DFGRD0, DFGRD1, NDI, NSHR,
     &  NTENS, NSTATV, DROT, PNEWDT, NOEL, TIME, DTIME, TEMP, DTEMP,
     &  PROPS, NPROPS)
      IMPLICIT NONE
      INTEGER NDI, NSHR, NTENS, NSTATV, NOEL, NPROPS, K
      DOUBLE PRECISION STRESS(NTENS), STATEV(NSTATV), SSE, SPD, PNEWDT
      DOUBLE PRECISION DDSDDE(NTENS,NTENS), DFGRD0(3,3), DFGRD1(3,3)
      DOUBLE PRECISION DROT(3,3), TIME(*), DTIME, TEMP, DTEMP, PROPS(*)
      INTEGER, PARAMETER :: ROW(6) = (/ 1, 2, 3, 1, 1, 2 /)
      INTEGER, PARAMETER :: COLUMN(6) = (/ 1, 2, 3, 2, 3, 3 /)
      DOUBLE PRECISION, PARAMETER :: NUDGE = 1D-6
      DOUBLE PRECISION T(NTENS), TANG(NTENS,NTENS), OLD(NTENS)
      DOUBLE PRECISION NEW(NTENS), MOVE(3,3), NOTURN(3,3), VOLUME
      IF (NDI .NE. 3 .OR. NSTATV .LT. {states}) THEN
        WRITE(*,*) 'fe2 UMAT: at large strain, this model needs solid',
     &    ' or plane strain elements, and a *DEPVAR of {states}'
        STOP 1
      END IF
      VOLUME = DETERMINANT(DFGRD1)
      IF (VOLUME .LE. 0) THEN
        IF (PNEWDT .LE. 0 .OR. PNEWDT .GT. 0.5D0) PNEWDT = 0.5D0
        RETURN
      END IF
      T = STATEV({states}-NTENS+1:{states})
C     Only an initial stress is not yet kept.
      IF (ALL(T .EQ. 0)) T = STRESS
      OLD = LOG_STRAIN(DFGRD0)
      NEW = LOG_STRAIN(DFGRD1)
      NOTURN = 0
      CALL {name}(
     &  T, STATEV, TANG, SSE, SPD, OLD, NEW - OLD, NDI, NSHR,
     &  NTENS, NSTATV, NOTURN, PNEWDT, NOEL, TIME, DTIME, TEMP, DTEMP,
     &  PROPS, NPROPS)
      STATEV({states}-NTENS+1:{states}) = T
      STRESS = KIRCHHOFF(DFGRD1)/VOLUME
C     The Jaumann rate's tangent. Only the kinematics are differenced.
      DO K = 1, NTENS
        MOVE = 0
        MOVE(ROW(K),COLUMN(K)) = NUDGE/2
        MOVE = MATMUL(MOVE + TRANSPOSE(MOVE), DFGRD1)
        DDSDDE(:,K) = (KIRCHHOFF(DFGRD1 + MOVE)
     &    - KIRCHHOFF(DFGRD1 - MOVE))/(2*NUDGE*VOLUME)
      END DO
      CONTAINS
      RECURSIVE FUNCTION DETERMINANT(F) RESULT(J)
      DOUBLE PRECISION F(3,3), J
      J = F(1,1)*(F(2,2)*F(3,3) - F(2,3)*F(3,2))
     &  - F(1,2)*(F(2,1)*F(3,3) - F(2,3)*F(3,1))
     &  + F(1,3)*(F(2,1)*F(3,2) - F(2,2)*F(3,1))
      END FUNCTION
C     The eigenvalues and vectors of F^T F, by Jacobi's method.
      RECURSIVE SUBROUTINE PRINCIPAL(F, SQUARES, AXES)
      DOUBLE PRECISION F(3,3), SQUARES(3), AXES(3,3)
      DOUBLE PRECISION C(3,3), TURN(3,3), GAP, SLOPE
      INTEGER SWEEP, PAIR, P, Q
      C = MATMUL(TRANSPOSE(F), F)
      AXES = RESHAPE((/ 1, 0, 0, 0, 1, 0, 0, 0, 1 /), (/ 3, 3 /))
      DO SWEEP = 1, 12
        DO PAIR = 4, 6
          P = ROW(PAIR)
          Q = COLUMN(PAIR)
          IF (ABS(C(P,Q)) .LT. 1D-18) CYCLE
          GAP = (C(Q,Q) - C(P,P))/2
          SLOPE = C(P,Q)/(GAP + SIGN(SQRT(GAP**2 + C(P,Q)**2), GAP))
          TURN = RESHAPE((/ 1, 0, 0, 0, 1, 0, 0, 0, 1 /), (/ 3, 3 /))
          TURN(P,P) = 1/SQRT(1 + SLOPE**2)
          TURN(Q,Q) = TURN(P,P)
          TURN(P,Q) = SLOPE*TURN(P,P)
          TURN(Q,P) = -TURN(P,Q)
          C = MATMUL(TRANSPOSE(TURN), MATMUL(C, TURN))
          C(P,Q) = 0
          C(Q,P) = 0
          AXES = MATMUL(AXES, TURN)
        END DO
      END DO
      SQUARES = (/ C(1,1), C(2,2), C(3,3) /)
      END SUBROUTINE
      RECURSIVE FUNCTION LOG_STRAIN(F) RESULT(E)
      DOUBLE PRECISION F(3,3), E(NTENS), SQUARES(3), AXES(3,3)
      INTEGER I
      CALL PRINCIPAL(F, SQUARES, AXES)
      DO I = 1, NTENS
        E(I) = SUM(AXES(ROW(I),:)*LOG(SQUARES)*AXES(COLUMN(I),:))
      END DO
      E(:3) = E(:3)/2
      END FUNCTION
C     With T carried to the strain of F along its tangent.
      RECURSIVE FUNCTION KIRCHHOFF(F) RESULT(TAU)
      DOUBLE PRECISION F(3,3), TAU(NTENS), SQUARES(3), AXES(3,3)
      DOUBLE PRECISION S(3,3), X, FACTOR
      INTEGER I, J
      TAU = T + MATMUL(TANG, LOG_STRAIN(F) - NEW)
      S = 0
      DO I = 1, NTENS
        S(ROW(I),COLUMN(I)) = TAU(I)
        S(COLUMN(I),ROW(I)) = TAU(I)
      END DO
      CALL PRINCIPAL(F, SQUARES, AXES)
      S = MATMUL(TRANSPOSE(AXES), MATMUL(S, AXES))
C     The logarithm's divided differences, also at equal stretches.
      DO I = 1, 3
        DO J = 1, 3
          X = (SQUARES(I) - SQUARES(J))/(SQUARES(I) + SQUARES(J))
          FACTOR = 1 + X**2/3 + X**4/5
          IF (ABS(X) .GT. 1D-2) FACTOR = LOG((1 + X)/(1 - X))/(2*X)
          S(I,J) = S(I,J)*2*FACTOR/(SQUARES(I) + SQUARES(J))
        END DO
      END DO
      AXES = MATMUL(F, AXES)
      S = MATMUL(AXES, MATMUL(S, TRANSPOSE(AXES)))
      DO I = 1, NTENS
        TAU(I) = S(ROW(I),COLUMN(I))
      END DO
      END FUNCTION
      END SUBROUTINE
