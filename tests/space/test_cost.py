"""The forecast of a build, against what the build then holds."""

import numpy as np
import pytest

import dolfinx_slod as slod
from dolfinx_slod._space.forecast import forecast
from problems import diffusion, elasticity


def factor_entries(W):
    return W._system.levels.solver.ksp.getPC().getFactorMatrix().getMumpsInfog(29)


def test_the_forecast_covers_the_basis_and_the_coarse_factor():
    problem, options = elasticity((48, 48)), {"method": "slod", "oversampling": 2}
    W, comm = problem.space((12, 12), **options), problem.mesh.comm
    problem.galerkin(W)
    cost = slod.estimate_cost(problem.V, slod.create_coarse_mesh(problem.mesh, (12, 12)), **options)
    basis = comm.allreduce(sum(f.values.nbytes for f in W._system.basis.functions))
    held = basis + 8 * factor_entries(W) + 12 * W.stiffness.getInfo()["nz_used"]
    assert cost.dim == W.dim
    assert held < cost.bytes < 5 * held


@pytest.mark.parametrize("boxes", [(40, 40), (300, 2), (9, 9, 9), (30, 30, 1), (150, 2, 2)])
@pytest.mark.slow
@pytest.mark.serial
def test_the_fill_of_the_coarse_factor_in_blocks_plates_and_rods(boxes):
    shape = tuple(2 * n for n in boxes)
    problem = diffusion(shape, image=np.ones(shape))
    W = problem.space(boxes, method="lod", oversampling=2)
    problem.galerkin(W)
    built = W._system.assembly
    entries, _ = forecast(built.layout, built.options, at_least=False).coarse_factor()
    assert 1 / 3 < entries / factor_entries(W) < 3
