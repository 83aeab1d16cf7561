"""The fine system: its operator, the half mesh, and CG with error estimates."""
