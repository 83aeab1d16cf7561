"""A method: which companions a cell gets, and how a patch's responses make its functions."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.choice import ALL_DIGITS, Choice
from dolfinx_slod._method.enriched import NEARLY_DEPENDENT, choose_enriched
from dolfinx_slod._method.lod import choose_lod
from dolfinx_slod._method.own_companions import CoarseCell
from dolfinx_slod._method.places import Place
from dolfinx_slod._method.responses import Responses
from dolfinx_slod._method.slod import choose_slod

#: The paper's bound on ‖c‖∞.
DELTA = 0.5
# What a saved space holds in place of a function that makes companions.
_OWN = "custom"


@dataclass(frozen=True)
class Method:
    """A method says how :func:`create_coarse_space` builds the basis functions.

    A basis function is the response X w of a patch to a combination w of its companions, and
    the method chooses w. For example, LOD is::

        slod.Method(choose=lambda responses, own: np.linalg.inv(responses.energies)[own])

    Args:
        choose: This function gets the :class:`Responses` of a patch, and the slice that picks the
            centre cell's companions from those of the patch. It returns a row w for each companion
            in that slice, and the functions are then scaled to unit energy. Without ``repair`` it
            may return more rows or fewer, so that one patch supplies the functions of several
            cells. The result must depend on the two arguments alone. Equal patches are solved
            once, unless the function reads their ``centres`` or ``boundary``.
        companions: ``"averages"`` gives the paper's: one load for each component, constant on the
            cell, and further polynomials up to ``degree``. ``"enriched"`` adds the cell's cheap
            motions, and the ``loads``. A function gets each :class:`CoarseCell`, and returns any
            number of independent load vectors on all its dofs, as columns. They are divided by the
            cell's volume, so ``np.kron(cell.volumes[:, None], np.eye(2))`` gives the paper's in 2D.
            A column is dropped if the earlier ones span it on the dofs that the supports leave.
        repair: If true, the functions are changed a little, so that they span the rigid motions.
        name: Messages, pictures and saved files call the method by this name.
    """

    choose: Callable[[Responses, slice], ArrayLike]
    _: KW_ONLY
    companions: str | Callable[[CoarseCell], ArrayLike] = "averages"
    repair: bool = False
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.choose):
            raise SLODError(f"choose must be a function of (responses, own), not {self.choose!r}.")
        named = isinstance(self.companions, str) and self.companions in ("averages", "enriched")
        if not named and not callable(self.companions):
            raise SLODError(
                'companions must be "averages", "enriched" or a function of a cell, not '
                f"{self.companions!r}."
            )
        if not isinstance(self.repair, bool) or not isinstance(self.name, str):
            raise SLODError("repair must be True or False, and name a string.")

    def __str__(self) -> str:
        return self.name

    @staticmethod
    def of(method: "str | Method") -> "Method":
        """Return the method ``"enriched"``, ``"slod"`` or ``"lod"``, or a given Method as it is."""
        if isinstance(method, Method):
            return method
        if not isinstance(method, str) or method not in _BUILT_IN:
            names = ", ".join(map(repr, _BUILT_IN))
            raise SLODError(f"method must be one of {names}, or a slod.Method; not {method!r}.")
        return _BUILT_IN[method]

    @property
    def enriches(self) -> bool:
        """This is true if the companions depend on the material and the loads."""
        return self.companions == "enriched"


@dataclass(frozen=True)
class _BuiltIn(Method):
    """A method with a fast routine, which also takes δ and the digits that the tractions need."""

    tuned: Callable[[Responses, slice, float, int], Choice] = field(kw_only=True, repr=False)


def _built_in(name: str, tuned: Callable[..., Choice], **keywords: Any) -> Method:
    def choose(responses: Responses, own: slice) -> ArrayLike:
        return tuned(responses, own, DELTA, ALL_DIGITS).coefficients

    return _BuiltIn(choose, name=name, tuned=tuned, **keywords)


_BUILT_IN = {
    method.name: method
    for method in (
        _built_in(
            "enriched",
            lambda responses, own, _, digits: choose_enriched(responses, own, digits),
            companions="enriched",
            repair=True,
        ),
        _built_in("slod", lambda responses, own, delta, _: choose_slod(responses, own, delta)),
        _built_in("lod", lambda responses, own, *_: choose_lod(responses, own)),
    )
}


def is_built_in(method: Method) -> bool:
    """Whether the method is one of the package's, which never ask where a cell lies."""
    return isinstance(method, _BuiltIn)


def choose_functions(
    responses: Responses, own: slice, method: Method, delta: float, digits: int, place: Place | None
) -> Choice:
    """The functions of a patch, checked and of unit energy."""
    if isinstance(method, _BuiltIn):
        return method.tuned(responses, own, delta, digits)
    D, rule = responses.energies, f'The choose of the method "{method}"'
    # Patches of the same cells share these arrays, which the user's function may write into.
    copies = Responses(
        np.array(responses.tractions), np.array(D), np.array(responses.rim_diagonal), place
    )
    try:
        weights = np.asarray(method.choose(copies, own))
    except Exception as error:
        raise SLODError(f"{rule} raised {type(error).__name__}: {error}") from error
    shape = own.stop - own.start, len(D)
    if weights.shape == (0,):
        weights = weights.reshape(0, len(D))
    fits = weights.shape == shape if method.repair else weights.shape[1:] == shape[1:]
    if not fits or weights.dtype.kind not in "iuf":
        raise SLODError(
            f"{rule} returned {weights.dtype} of shape {weights.shape}. It must return real "
            f"numbers of shape {shape}: a row for each of the centre's companions, with a weight "
            "for each companion of the patch. Without the repair, the rows may be more or fewer."
        )
    if not np.isfinite(weights).all():
        raise SLODError(f"{rule} returned NaN or infinity. Check it for singular matrices.")
    averages = weights @ D
    energies = np.einsum("ij,ij->i", weights, averages)
    if not (energies > 0).all():
        raise SLODError(f"{rule} returned a row whose function is zero. Give each some energy.")
    weights, averages = (rows / np.sqrt(energies)[:, None] for rows in (weights, averages))
    return Choice(
        coefficients=weights,
        traction=np.linalg.norm(responses.tractions @ weights.T, axis=0),
        max_coefficient=_largest_corrections(averages, own),
        rank=np.zeros(len(weights), dtype=np.int64),
        dependent=lapack.dpotrf(D - NEARLY_DEPENDENT * np.diag(D.diagonal()))[1] != 0,
        relaxed=weights + averages if method.repair and method.enriches else None,
        shareable=not (place and place.was_read),
    )


def _largest_corrections(averages: NDArray, own: slice) -> NDArray:
    """‖c‖∞ for rows that are multiples of e + c; NaN unless each companion has one."""
    if len(averages) != own.stop - own.start:
        return np.full(len(averages), np.nan)
    sizes = np.abs(averages) / np.maximum(np.abs(averages[:, own].diagonal()), 1e-300)[:, None]
    return np.abs(sizes - np.eye(len(sizes), sizes.shape[1], own.start)).max(axis=1)


def describe(method: Method) -> str | dict[str, Any]:
    """The settings of a method that can be saved, or compared between ranks."""
    if isinstance(method, _BuiltIn):
        return method.name
    companions = _OWN if callable(method.companions) else method.companions
    return {"name": method.name, "companions": companions, "repair": method.repair}


def restore(saved: str | dict[str, Any], given: str | Method | None) -> Method:
    """The method of a saved space. A user's method that is not given again raises if called."""
    if given is None:
        if isinstance(saved, str):
            return Method.of(saved)
        companions = _lost if saved["companions"] == _OWN else saved["companions"]
        return Method(_lost, companions=companions, repair=saved["repair"], name=saved["name"])
    if describe(method := Method.of(given)) != saved:
        raise SLODError(
            f"The space was saved for the method {saved!r}, not {describe(method)!r}. Pass the "
            "method that it was built with, or none."
        )
    return method


def require_function(method: Method) -> None:
    """Refuse the method of a saved space that was loaded without its function."""
    if method.choose is _lost:
        raise SLODError(
            f'An update needs the function of the method "{method}", which a saved space does not '
            "hold. Pass method= to load_coarse_space."
        )


def _lost(*arguments: object) -> ArrayLike:
    raise SLODError("A saved space does not hold this function.")
