"""How a patch responds to its companions G, with its rim Σ held fixed and its inside I free.

X = A_II⁻¹ G_I        the responses
B = A_ΣI X − G_Σ      the tractions that hold the rim
D = G_Iᵀ X            the energies; the paper's matrix D is the inverse of this one
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.places import Place


@dataclass(frozen=True)
class Responses:
    """A method chooses the functions of a patch from these responses to its companions.

    Attributes:
        tractions: The matrix B has a row for each dof on the rim and a column for each companion.
        energies: The matrix D has a row and a column for each companion.
        rim_diagonal: This is the diagonal of the patch's matrix on the rim.
    """

    tractions: NDArray
    energies: NDArray
    rim_diagonal: NDArray
    _place: Place | None = field(default=None, repr=False, compare=False)

    @property
    def centres(self) -> NDArray:
        """This has a row for each companion: the middle of the box around its coarse cell.

        Across periodic sides, it is the image that is nearest to the patch's centre cell.
        """
        return self._placed().centres()

    @property
    def boundary(self) -> NDArray:
        """``boundary[axis, end]`` says if the patch's lower (0) or upper (1) side is the body's.

        The sides are those of the boxes around the two, so holes and notches do not count. Nor do
        periodic sides.
        """
        return self._placed().boundary()

    def _placed(self) -> Place:
        if self._place is None:
            raise SLODError(
                "Only the Responses that a Method is given know where their patch lies."
            )
        return self._place


def respond(
    solve_II: Callable[[NDArray], NDArray],
    times_RI: Callable[[NDArray], NDArray],
    G_I: NDArray,
    G_R: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """X, B and D, from the inverse of A_II and the product with A_ΣI. R stands for the rim."""
    X = solve_II(G_I)
    return X, times_RI(X) - G_R, G_I.T @ X
