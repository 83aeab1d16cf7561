"""The clamped unit square, with the paper's two materials and two loads."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary

import dolfinx_slod as slod


class Experiment:
    """One material, "constant" or "random", on n × n bilinear elements."""

    def __init__(self, material, n):
        self.mesh = mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
        self.V = V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
        images = slod.paper_lame() if material == "random" else np.ones((2, 1, 1))
        lam, mu = (slod.image_coefficient(mesh, image, axes="xy") for image in images)
        self.a = slod.elasticity_form(V, slod.IsotropicMaterial(lam=lam, mu=mu))
        boundary = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
        self.bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, boundary), V)]

        # The reference values are for the smooth load interpolated at the fine nodes.
        constant, smooth = fem.Function(V), fem.Function(V)
        constant.x.array[:] = 1
        points = V.element.interpolation_points
        smooth.interpolate(fem.Expression(slod.paper_smooth_load(mesh), points))
        self.loads = {
            name: ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
            for name, f in [("constant", constant), ("smooth", smooth)]
        }
        self._fine = {}

    def space(self, method, cells, m):
        """The "slod" or "lod" space on cells × cells boxes, with m layers of oversampling."""
        coarse = slod.create_coarse_mesh(self.mesh, (cells, cells))
        return slod.create_coarse_space(self.a, coarse, bcs=self.bcs, method=method, oversampling=m)

    def errors(self, method, cells, m, loads):
        """The L2, H1 and energy errors for each load named, all from one space.

        The method "fem" is plain coarse FEM, and "fine_norm" measures the fine solution itself.
        """
        a, bcs = self.a, self.bcs
        W = self.space(method, cells, m) if method in ("slod", "lod") else None
        errors = {}
        for name in loads:
            L = self.loads[name]
            if W is not None:
                uh = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=None).solve()
            elif method == "fem":
                uh = slod.coarse_fem_solution(a, L, (cells, cells), bcs=bcs)
            else:
                uh = fem.Function(self.V)
            if name not in self._fine:
                self._fine[name] = slod.fine_solution(a, L, bcs=bcs)
            norms = slod.error_norms(uh, self._fine[name], a)
            errors[name] = {"l2": norms.l2, "h1": norms.h1, "energy": norms.energy}
        if W is not None:
            W.destroy()
        return errors
