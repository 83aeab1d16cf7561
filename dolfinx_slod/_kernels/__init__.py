"""Compiled loops and LAPACK calls on plain arrays. They are there only for speed."""
