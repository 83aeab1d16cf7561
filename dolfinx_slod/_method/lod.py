"""LOD: c = 0. The traction decays exponentially with the layers of the patch."""

from dolfinx_slod._method.choice import Choice, pseudo_inverse, traction_matrix, unit_functions
from dolfinx_slod._method.responses import Responses


def choose_lod(responses: Responses, own: slice) -> Choice:
    """φ = X D⁻¹ e, the function of least energy with average one on its cell and zero on others."""
    inverse, dependent = pseudo_inverse(responses.energies)
    Q, _ = traction_matrix(responses.tractions, inverse)
    return unit_functions(inverse, Q, own, None, dependent)
