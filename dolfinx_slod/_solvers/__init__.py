"""Solvers: clients of the coarse space."""
