"""Linear elastic materials: Hooke's law as UFL, in 3D, plane strain and plane stress."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._physics.fields import (
    ASYMMETRY,
    Field,
    as_field,
    as_numbers,
    require_scalar,
    shape_of,
)

_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
_IN_PLANE, _OUT_OF_PLANE = [0, 1, 5], [2, 3, 4]


class Material(ABC):
    """The base of the materials. It derives stresses and energies from a subclass's ``_hooke``."""

    plane: str | None

    def stress(self, u: Expr, eigenstrain: Field = None) -> Expr:
        """Return the stress C : (ε(u) − eigenstrain), as a d × d UFL tensor.

        Args:
            u: A displacement.
            eigenstrain: The strain that causes no stress. A scalar is the same strain in all three
                directions, such as the thermal α ΔT. A tensor is d × d or 3 × 3.
        """
        return _resized(self._full_stress(u, eigenstrain), len(u))

    def von_mises(self, u: Expr, eigenstrain: Field = None) -> Expr:
        """Return the von Mises stress as UFL. In plane strain it includes the stress σ_zz."""
        deviator = ufl.dev(_resized(self._full_stress(u, eigenstrain), 3))
        return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))

    def _full_stress(self, u: Expr, eigenstrain: Field) -> Expr:
        domain = self._domain_of(u)
        strain = _resized(ufl.sym(ufl.grad(u)), 3)
        if eigenstrain is not None:
            strain -= _eigenstrain_tensor(eigenstrain, domain)
        return self._hooke(strain, domain)

    def _energy_density(self, u: Expr, v: Expr) -> Expr:
        return ufl.inner(self.stress(u), ufl.sym(ufl.grad(v)))

    def _eigenstress(self, eigenstrain: Field, v: Expr) -> Expr:
        domain = self._domain_of(v)
        return _resized(self._hooke(_eigenstrain_tensor(eigenstrain, domain), domain), len(v))

    def _domain_of(self, u: Expr) -> ufl.Mesh:
        domain = extract_unique_domain(u) if isinstance(u, Expr) else None
        if not isinstance(domain, ufl.Mesh):
            raise SLODError(f"The displacement must be a Function or UFL on a mesh, not {u!r}.")
        d = domain.geometric_dimension
        if d not in (2, 3) or domain.topological_dimension != d or u.ufl_shape != (d,):
            raise SLODError(
                "Elasticity needs a 2D or 3D body and a displacement with one component for each "
                f"axis, but the cells are {domain.topological_dimension}D with {d} coordinates and "
                f"the displacement has shape {u.ufl_shape}. "
                "Use fem.functionspace(mesh, ('Lagrange', 1, (mesh.geometry.dim,)))."
            )
        if d == 3 and self.plane == "stress":
            raise SLODError("plane='stress' is for 2D meshes, but this one is 3D. Leave it out.")
        return domain

    @abstractmethod
    def _hooke(self, strain: Expr, domain: ufl.Mesh) -> Expr:
        """The stress of a 3 × 3 strain. It is 2 × 2 in plane stress, and otherwise 3 × 3."""


class IsotropicMaterial(Material):
    """This is an isotropic material, with σ = λ tr(ε) I + 2 μ ε.

    Give ``E`` and ``nu``, or ``lam`` and ``mu``. Each is a number, a Constant, a Function or a UFL
    expression. They are the constants of the 3D material, also in plane stress.

    Args:
        E: Young's modulus.
        nu: Poisson's ratio, above −1 and below 0.5.
        lam: Lamé's first parameter.
        mu: The shear modulus.
        plane: On a 2D mesh, what vanishes out of the plane: the ``"strain"`` of a long body, or
            the ``"stress"`` of a thin plate.
    """

    def __init__(
        self,
        *,
        E: Field = None,
        nu: Field = None,
        lam: Field = None,
        mu: Field = None,
        plane: Literal["strain", "stress"] = "strain",
    ) -> None:
        named = {"E": E, "nu": nu, "lam": lam, "mu": mu}
        self._fields = {name: value for name, value in named.items() if value is not None}
        if list(self._fields) not in (["E", "nu"], ["lam", "mu"]):
            given = ", ".join(self._fields) or "none"
            raise SLODError(f"Give either E and nu, or lam and mu. Given: {given}.")
        _check_plane(plane)
        _check_isotropic(self._fields)
        self.plane = plane

    def _lame(self, domain: ufl.Mesh) -> tuple[Expr, Expr]:
        first, second = (as_field(value, domain, name) for name, value in self._fields.items())
        if "E" in self._fields:
            E, nu = first, second
            softening = 1 - nu if self.plane == "stress" else 1 - 2 * nu
            return E * nu / ((1 + nu) * softening), E / (2 * (1 + nu))
        lam, mu = first, second
        return (2 * lam * mu / (lam + 2 * mu) if self.plane == "stress" else lam), mu

    def _hooke(self, strain: Expr, domain: ufl.Mesh) -> Expr:
        lam, mu = self._lame(domain)
        n = 2 if self.plane == "stress" else 3
        strain = _resized(strain, n)
        return lam * ufl.tr(strain) * ufl.Identity(n) + 2 * mu * strain

    def _energy_density(self, u: Expr, v: Expr) -> Expr:
        lam, mu = self._lame(self._domain_of(u))
        shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return lam * ufl.div(u) * ufl.div(v) + 2 * mu * shear


class AnisotropicMaterial(Material):
    """This is a material with any stiffness tensor, so that σ = C : ε.

    Args:
        C: A fourth-order tensor, or a Voigt matrix that acts on engineering shear strains, in the
            order xx, yy, zz, yz, xz, xy (6 × 6) or xx, yy, xy (3 × 3). It is an array, a Constant,
            a Function, UFL, or a nested list of such entries. A 2D tensor says nothing about the
            third axis, so thermal strains and the von Mises stress assume plane stress.
        plane: How a 3D tensor acts on a 2D mesh: in plane ``"strain"`` or plane ``"stress"``.
    """

    def __init__(self, C: Field, *, plane: Literal["strain", "stress"] | None = None) -> None:
        dims = {(3, 3): 2, (2, 2, 2, 2): 2, (6, 6): 3, (3, 3, 3, 3): 3}
        shape = shape_of(C, "C")
        if shape not in dims:
            raise SLODError(f"C must have one of the shapes {list(dims)}, not {shape}.")
        if plane is not None:
            _check_plane(plane)
        if plane == "strain" and dims[shape] == 2:
            raise SLODError("plane='strain' needs the 3D tensor. For a 2D one, leave plane out.")
        numbers = as_numbers(C.value if isinstance(C, fem.Constant) else C, "C")
        if numbers is not None:
            _check_stiffness(numbers)
        self._C, self._dim, self.plane = C, dims[shape], plane

    def _hooke(self, strain: Expr, domain: ufl.Mesh) -> Expr:
        d, n = domain.geometric_dimension, self._dim
        if n < d:
            raise SLODError("C is a 2D tensor, but the mesh is 3D. Give a 6 × 6 Voigt matrix.")
        if n > d and self.plane is None:
            raise SLODError("C is a 3D tensor on a 2D mesh. Say plane='strain' or plane='stress'.")
        C = as_field(self._C, domain, "C")
        if len(C.ufl_shape) == 4:
            C = ufl.as_matrix([[C[(*ij, *kl)] for kl in _VOIGT[n]] for ij in _VOIGT[n]])
        if n == 3 and self.plane == "stress":
            C, n = _condensed_to_plane(C), 2
        pairs = _VOIGT[n]
        engineering = [strain[i, j] + strain[j, i] if i != j else strain[i, i] for i, j in pairs]
        stress = C * ufl.as_vector(engineering)
        return ufl.as_matrix(
            [[stress[pairs.index((min(i, j), max(i, j)))] for j in range(n)] for i in range(n)]
        )


def _condensed_to_plane(C: Expr) -> Expr:
    def block(rows: list[int], columns: list[int]) -> Expr:
        return ufl.as_matrix([[C[i, j] for j in columns] for i in rows])

    p, o = _IN_PLANE, _OUT_OF_PLANE
    return block(p, p) - block(p, o) * ufl.inv(block(o, o)) * block(o, p)


def _resized(tensor: Expr, n: int) -> Expr:
    """A square tensor cut, or padded with zeros, to n × n."""
    m = tensor.ufl_shape[0]
    if m == n:
        return tensor
    return ufl.as_matrix(
        [[tensor[i, j] if max(i, j) < m else 0 for j in range(n)] for i in range(n)]
    )


def _eigenstrain_tensor(eigenstrain: Field, domain: ufl.Mesh) -> Expr:
    strain, d = as_field(eigenstrain, domain, "eigenstrain"), domain.geometric_dimension
    if strain.ufl_shape == ():
        return strain * ufl.Identity(3)
    if strain.ufl_shape not in ((d, d), (3, 3)):
        raise SLODError(
            f"eigenstrain must be a scalar or a {d} × {d} tensor, but has shape {strain.ufl_shape}."
        )
    return _resized(ufl.sym(strain), 3)


def _check_plane(plane: str) -> None:
    if plane not in ("strain", "stress"):
        raise SLODError(f"plane must be 'strain' or 'stress', not {plane!r}.")


def _check_isotropic(fields: dict[str, Field]) -> None:
    # Moduli that vary in space are left to the build, which can say where they are wrong.
    known = {}
    for name, value in fields.items():
        require_scalar(value, name)
        numbers = as_numbers(value.value if isinstance(value, fem.Constant) else value, name)
        if numbers is not None:
            known[name] = float(numbers)
    for name in ("E", "mu"):
        if known.get(name, 1) <= 0:
            raise SLODError(
                f"{name} must be positive, but is {known[name]:g}. "
                "For a void, use 1e-6 of the solid's stiffness."
            )
    if known.keys() == {"lam", "mu"} and 3 * known["lam"] + 2 * known["mu"] <= 0:
        raise SLODError(f"lam must exceed -2 mu / 3, but is {known['lam']:g}.")
    if "nu" in known:
        _check_poisson_ratio(np.array([known["nu"]]))
    elif isinstance(nu := fields.get("nu"), fem.Function):
        with collective(nu.function_space.mesh.comm):
            _check_poisson_ratio(nu.x.array)


def _check_poisson_ratio(nu: NDArray) -> None:
    if (wrong := nu[~((nu > -1) & (nu < 0.5))]).size:
        raise SLODError(
            f"nu must lie above -1 and below 0.5, but is {wrong[0]:g}. "
            "For a nearly incompressible material, use 0.499 and elements of degree 2."
        )


def _check_stiffness(C: NDArray) -> None:
    swaps = [(1, 0)] if C.ndim == 2 else [(1, 0, 2, 3), (2, 3, 0, 1)]
    if any(np.abs(C - C.transpose(axes)).max() > ASYMMETRY * np.abs(C).max() for axes in swaps):
        raise SLODError("C must be symmetric (a fourth-order tensor: C_ijkl = C_jikl = C_klij).")
    if C.ndim == 4:
        i, j = np.transpose(_VOIGT[len(C)])
        C = C[i, j][:, i, j]
    if (lowest := np.linalg.eigvalsh(C)[0]) <= 0:
        raise SLODError(f"C must be positive definite, but has the Voigt eigenvalue {lowest:g}.")
