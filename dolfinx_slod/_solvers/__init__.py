"""The solvers for static problems, modes and dynamics."""
