"""Coarse meshes, their layout over the ranks, and the solvers of patch problems."""
