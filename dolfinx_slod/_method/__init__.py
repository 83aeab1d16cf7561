"""The mathematics of one patch: arrays in, arrays out, and nothing of dolfinx, PETSc or MPI.

Read ``companions`` (G), ``responses`` (X, B and D), and then ``lod``, ``slod`` or ``enriched`` (c).
The enriched method ends with ``repair``.
"""
