"""The periodic stiffness of the cast iron scan, against the stresses that chfem publishes for it.

mpirun -n 2 python benchmarks/periodic_scan.py
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from threadpoolctl import threadpool_limits

import dolfinx_slod as slod
from accuracy_cases import scan
from measuring import heading, peak_gib, row, timed

COMM = MPI.COMM_WORLD
# In GPa, under a unit strain along y. By P. Lopes and co-authors.
PUBLISHED = {"xx": 94.196, "yy": 233.161, "zz": 92.879}


def stiffness(labels):
    mesh = slod.voxel_mesh(COMM, labels, axes="zyx").mesh
    tables = {87: 39.7, 182: 210}, {87: 0.2225, 182: 0.3}
    E, nu = (slod.image_coefficient(mesh, labels, axes="zyx", values=table) for table in tables)
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    return slod.effective_stiffness(V, slod.IsotropicMaterial(E=E, nu=nu), boundary="periodic")


if __name__ == "__main__":
    with threadpool_limits(1):
        seconds, result = timed(stiffness, scan("cast_iron_ggg40_100"))
    heading("Stress", "Ours", "Published", "Relative difference")
    for (name, value), found in zip(PUBLISHED.items(), result.tensor[:3, 1], strict=True):
        row(name, f"{found:.3f}", value, f"{found / value - 1:.0e}")
    row("normal block", np.round(result.tensor[:3, :3], 3).tolist())
    row(
        f"{seconds:.0f} s",
        f"{COMM.allreduce(peak_gib()):.1f} GiB",
        f"estimate {result.error_estimate:.0e}",
    )
