"""What differs between elasticity and diffusion: coefficients, forms and derived fields."""

from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Case, Material, Table
from dolfinx_slod._cli.domain import Domain
from dolfinx_slod._cli.grey_tables import interpolate, tables_in_use


class Elasticity:
    """Isotropic linear elasticity."""

    # The names of the coefficient, the unknown and the derived scalar that a picture shows.
    pictured: ClassVar = {
        "E": "Young's modulus",
        "displacement": "displacement",
        "von_mises": "von Mises stress",
    }
    # The names of the field that is averaged over a phase, and of the apparent property.
    averaged, apparent = "stress", "apparent_modulus"

    def __init__(self, domain: Domain, case: Case) -> None:
        self._domain, self._case = domain, case
        mesh = domain.mesh
        self.V = fem.functionspace(mesh, ("Lagrange", _degree(domain, case), (domain.dim,)))
        if case.geometry.microstructure == "paper":
            lam, mu = (
                slod.image_coefficient(mesh, image, axes="xy") for image in slod.paper_lame()
            )
        else:
            table = np.array([_lame(material) for material in case.materials.values()], float)
            lam, mu = (_per_cell(domain, column) for column in table.T)
            lam, mu = _graded(domain, case, lam), _graded(domain, case, mu)
        self._nu, self.coefficient = lam.copy(), lam.copy()
        self._nu.x.array[:] = lam.x.array / (2 * (lam.x.array + mu.x.array))
        self.coefficient.x.array[:] = 2 * mu.x.array * (1 + self._nu.x.array)
        self._material = slod.IsotropicMaterial(lam=lam, mu=mu, plane=case.problem.plane)  # type: ignore[arg-type]
        self.a = slod.elasticity_form(self.V, self._material)

    def mass(self) -> ufl.Form:
        """The form on the right of the eigenvalue problem."""
        densities = [material.density for material in self._case.materials.values()]
        return slod.mass_form(self.V, _per_cell(self._domain, densities))

    def effective(self, coarse: slod.CoarseMesh | None, **options: Any) -> slod.EffectiveTensor:
        """The apparent tensor."""
        return slod.effective_stiffness(self.V, self._material, coarse, **options)

    def load_cases(self) -> list[str]:
        """The names of the rows of the apparent tensor."""
        return ["xx", "yy", "xy"] if self._domain.dim == 2 else ["xx", "yy", "zz", "yz", "xz", "xy"]

    def intensity(self, u: fem.Function) -> Any:
        """The von Mises stress, as UFL."""
        return self._material.von_mises(u)

    def energy_density(self, u: fem.Function) -> Any:
        """Twice the strain energy per volume, as UFL."""
        return ufl.inner(self._material.stress(u), ufl.grad(u))

    def fields(self, u: fem.Function) -> dict[str, fem.Function]:
        """The displacement, and cell averages of the 3 × 3 stress and of the von Mises stress."""
        mesh, stress = self.V.mesh, self._material.stress(u)
        if self._domain.dim == 2:
            normal = self._nu * ufl.tr(stress) if self._case.problem.plane == "strain" else 0
            rows = [[stress[i, 0], stress[i, 1], 0] for i in range(2)]
            stress = ufl.as_matrix([*rows, [0, 0, normal]])
        exact = self.V.ufl_element().degree if self._case.geometry.mesh is None else None
        return {
            "displacement": u,
            "stress": slod.cell_average(stress, mesh, quadrature_degree=exact),
            "von_mises": slod.cell_average(self._material.von_mises(u), mesh),
        }


class Diffusion:
    """Steady diffusion with a scalar conductivity. The methods are those of Elasticity."""

    pictured: ClassVar = {"conductivity": "conductivity", "u": "u", "flux": "magnitude of the flux"}
    averaged, apparent = "flux", "apparent_conductivity"

    def __init__(self, domain: Domain, case: Case) -> None:
        self._domain, self._materials = domain, case.materials.values()
        self.V = fem.functionspace(domain.mesh, ("Lagrange", _degree(domain, case)))
        values = [_unless_table(m.conductivity) for m in self._materials]
        self.coefficient = _graded(domain, case, _per_cell(domain, values))
        self.a = slod.diffusion_form(self.V, self.coefficient)

    def mass(self) -> ufl.Form:
        return slod.mass_form(
            self.V, _per_cell(self._domain, [m.capacity for m in self._materials])
        )

    def effective(self, coarse: slod.CoarseMesh | None, **options: Any) -> slod.EffectiveTensor:
        return slod.effective_conductivity(self.V, self.coefficient, coarse, **options)

    def load_cases(self) -> list[str]:
        return list("xyz"[: self._domain.dim])

    def intensity(self, u: fem.Function) -> Any:
        return self.coefficient * ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)))

    def energy_density(self, u: fem.Function) -> Any:
        return self.coefficient * ufl.inner(ufl.grad(u), ufl.grad(u))

    def fields(self, u: fem.Function) -> dict[str, fem.Function]:
        return {"u": u, "flux": slod.cell_average(-self.coefficient * ufl.grad(u), self.V.mesh)}


type Physics = Elasticity | Diffusion


def _degree(domain: Domain, case: Case) -> int:
    return case.problem.element_degree or domain.mesh.geometry.cmaps[0].degree


def _lame(material: Material) -> tuple[float | None, float | None]:
    E, nu = _unless_table(material.E), material.nu
    if E is None or nu is None:
        return material.lambda_, material.mu
    return E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))


def _unless_table(modulus: float | Table | None) -> float | None:
    """A table counts as 1, until :func:`_graded` multiplies by it."""
    return 1.0 if isinstance(modulus, tuple) else modulus


def _graded(domain: Domain, case: Case, field: fem.Function) -> fem.Function:
    """The field, times each material's table at the grey values of its cells."""
    if domain.greys is not None:
        dofs, greys = field.function_space.dofmap.list[:, 0], domain.greys.in_cells(domain.mesh)
        for k, (_, table) in tables_in_use(case).items():
            own = domain.materials.x.array[dofs] == k
            field.x.array[dofs[own]] *= interpolate(table, greys[own])
    return field


def _per_cell(domain: Domain, values: Any) -> fem.Function:
    field = domain.materials.copy()
    field.x.array[:] = np.array(values, dtype=float)[domain.materials.x.array.astype(int)]
    return field
