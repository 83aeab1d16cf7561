"""Super-localized orthogonal decomposition (SLOD) coarse spaces for FEniCSx.

The names in ``__all__``, and the modules :mod:`dolfinx_slod.io` and :mod:`dolfinx_slod.plot`, are
the public API.
"""

from dolfinx_slod._body import compat as _compat

_compat.require_dolfinx()

from dolfinx_slod._comparison.coarse_fem import coarse_fem_solution
from dolfinx_slod._comparison.norms import ErrorNorms, error_norms
from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning, StaleSpaceError
from dolfinx_slod._fine.reference import fine_modes, fine_solution
from dolfinx_slod._method.method import Method
from dolfinx_slod._method.own_companions import CoarseCell
from dolfinx_slod._method.responses import Responses
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, create_coarse_mesh
from dolfinx_slod._physics.effective import (
    EffectiveTensor,
    effective_conductivity,
    effective_stiffness,
)
from dolfinx_slod._physics.fields import cell_average
from dolfinx_slod._physics.forms import (
    buckling_form,
    diffusion_form,
    eigenstrain_load,
    elasticity_form,
    mass_form,
)
from dolfinx_slod._physics.images import image_coefficient
from dolfinx_slod._physics.materials import AnisotropicMaterial, IsotropicMaterial
from dolfinx_slod._physics.microstructures import paper_lame, paper_smooth_load, random_inclusions
from dolfinx_slod._physics.point_functionals import PointFunctionals, point_load
from dolfinx_slod._physics.pores import VoxelMesh, voxel_mesh
from dolfinx_slod._physics.poroelasticity import PoroelasticProblem
from dolfinx_slod._physics.thermoelasticity import ThermoelasticProblem
from dolfinx_slod._reduced.space import ReducedSpace
from dolfinx_slod._solvers.buckling import buckling_modes
from dolfinx_slod._solvers.harmonic import harmonic_response
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._solvers.load_cases import LoadCases
from dolfinx_slod._solvers.modes import eigenmodes, estimate_mode_count, frequency_errors
from dolfinx_slod._solvers.nonlinear_problem import NonlinearProblem
from dolfinx_slod._solvers.parametric_problem import ParametricProblem
from dolfinx_slod._solvers.participation import Participation, modal_participation
from dolfinx_slod._solvers.preconditioner import Preconditioner
from dolfinx_slod._solvers.responses import HarmonicResponse, TransientResponse
from dolfinx_slod._solvers.transient import transient_response
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import create_coarse_space, load_coarse_space
from dolfinx_slod._space.diagnostics import Diagnostics
from dolfinx_slod._space.forecast import Cost, estimate_cost
from dolfinx_slod._space.patch import Patch

__version__ = "0.1.0"

__all__ = [
    "AnisotropicMaterial",
    "CoarseCell",
    "CoarseMesh",
    "CoarseSpace",
    "ConvergenceError",
    "Cost",
    "Diagnostics",
    "EffectiveTensor",
    "ErrorNorms",
    "HarmonicResponse",
    "IsotropicMaterial",
    "LinearProblem",
    "LoadCases",
    "Method",
    "NonlinearProblem",
    "ParametricProblem",
    "Participation",
    "Patch",
    "PointFunctionals",
    "PoroelasticProblem",
    "Preconditioner",
    "ReducedSpace",
    "Responses",
    "SLODError",
    "SLODWarning",
    "StaleSpaceError",
    "ThermoelasticProblem",
    "TransientResponse",
    "VoxelMesh",
    "buckling_form",
    "buckling_modes",
    "cell_average",
    "coarse_fem_solution",
    "create_coarse_mesh",
    "create_coarse_space",
    "diffusion_form",
    "effective_conductivity",
    "effective_stiffness",
    "eigenmodes",
    "eigenstrain_load",
    "elasticity_form",
    "error_norms",
    "estimate_cost",
    "estimate_mode_count",
    "fine_modes",
    "fine_solution",
    "frequency_errors",
    "harmonic_response",
    "image_coefficient",
    "load_coarse_space",
    "mass_form",
    "modal_participation",
    "paper_lame",
    "paper_smooth_load",
    "point_load",
    "random_inclusions",
    "transient_response",
    "voxel_mesh",
]
