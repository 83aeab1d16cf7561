"""Local algebra: arrays in, arrays out. Knows nothing of dolfinx, PETSc or MPI."""
