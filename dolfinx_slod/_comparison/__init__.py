"""Coarse finite elements and error norms, for judging a multiscale solution."""
