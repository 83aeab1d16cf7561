"""Doing once what patches have in common: shared Schur complements, and cells that repeat."""
