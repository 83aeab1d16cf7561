"""Exchange between ranks, and the one set-up of PETSc, MUMPS and SLEPc."""
