"""Saved spaces. The format is described in docs/file-format.md."""
