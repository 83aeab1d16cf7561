"""The fine system: its operator, a Schwarz smoother, and CG with error estimates."""
