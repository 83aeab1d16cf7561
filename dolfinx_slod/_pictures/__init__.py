"""Polygons and drawing, behind :mod:`dolfinx_slod.plot`."""
