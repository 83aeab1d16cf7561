"""Studies of the moduli, against the direct solution of each sample."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from problems import blotches, box_mesh, direct, off, support, surface


class Composite:
    """Two phases, each with its own λ and μ, clamped at one side."""

    def __init__(self, shape=(14, 12)):
        mesh = self.mesh = box_mesh(shape)
        self.V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
        self.parameters = lam0, mu0, lam1, mu1 = [fem.Constant(mesh, x) for x in np.arange(1.0, 5)]
        self.phase = chi = blotches(mesh, 1.0, 0.0)
        lam, mu = lam0 * (1 - chi) + lam1 * chi, mu0 * (1 - chi) + mu1 * chi
        self.material = slod.IsotropicMaterial(lam=lam, mu=mu)
        self.a, self.v = slod.elasticity_form(self.V, self.material), ufl.TestFunction(self.V)
        self.force = fem.Constant(mesh, [0.3, -1.0])
        self.L, self.bcs = ufl.inner(self.force, self.v) * ufl.dx, [support(self.V, "xmin")]
        self.outputs = [self.L, self.material.stress(self.v)[0, 0] * self.phase * ufl.dx]

    def study(self, **options):
        options = {"bcs": self.bcs, "parameters": self.parameters} | options
        return slod.ParametricProblem(self.a, self.L, **options)

    def exact(self, sample):
        """The solution. The constants keep the sample's values."""
        for constant, value in zip(self.parameters, sample, strict=True):
            constant.value = value
        return direct(self.a, self.L, bcs=self.bcs).solve()

    def value(self, output, u):
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(output, u))))

    def check(self, study, samples, rtol=1e-3):
        """The true errors lie under the bounds, and those under the tolerance."""
        table, bounds = study.evaluate(self.outputs, samples), study.error_estimates
        assert bounds.max() <= rtol
        ratios = []
        for k in range(0, len(samples), 1 + len(samples) // 8):
            u = self.exact(samples[k])
            error = slod.error_norms(study.solve(samples[k]), u, self.a).relative_energy
            # At a contrast of 1e6, round-off leaves the direct solution itself 3e-9 off.
            assert error <= 1.001 * bounds[k] + 3e-8
            exact = [self.value(output, u) for output in self.outputs]
            assert table[k] == pytest.approx(exact, rel=20 * rtol)
            ratios.append(bounds[k] / max(error, 1e-3 * rtol))
        return ratios


def drawn(count, decades, seed=0):
    return 10 ** (decades * np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 4)))


@pytest.mark.three_ranks
def test_every_sample_is_within_its_bound():
    p = Composite()
    study, samples = p.study(), 2e11 * drawn(200, 1.5)
    table = study.evaluate(p.outputs, samples)
    assert [float(c.value) for c in p.parameters] == [1, 2, 3, 4]
    assert table.shape == (200, 2)
    assert study.dim < 60
    solves = study.fine_solves
    assert np.median(p.check(study, samples)) < 5
    assert study.fine_solves == solves


@pytest.mark.slow
def test_later_samples_may_lie_anywhere():
    p = Composite((8, 8))
    study = p.study(rtol=1e-5)
    p.check(study, drawn(5, 0.1), 1e-5)
    p.check(study, [[1, 1, 1e-7, 1e-7], [1, 1, 1e6, 1e6], [1e3, 1, 1, 1]], 1e-5)
    # With no λ, or a negative one, the ratios of the parameters bound nothing.
    p.check(study, [[0, 1, 0, 2], [-0.5, 1, 2, 2], [-0.4, 1, -1, 3], [-0.45, 1, -1, 3]], 1e-5)


@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e10])
def test_the_energy_of_a_penalty_does_not_hide_the_body(penalty):
    p = Composite((8, 8))
    wall = fem.Constant(p.mesh, penalty) * p.v
    p.a += ufl.inner(ufl.TrialFunction(p.V), wall) * surface(p.mesh, "xmin")
    p.L += (ufl.SpatialCoordinate(p.mesh)[1] ** 2 * wall[0]) * surface(p.mesh, "xmin")
    p.bcs, samples = [], drawn(4, 1.5)
    study = p.study()
    for sample in samples:
        assert off(study.solve(sample).x.array, p.exact(sample).x.array) < 1e-2


def test_the_gradient_of_a_single_sample():
    p, sample = Composite(), np.array([1.0, 2.0, 30.0, 20.0])
    p.bcs.append(support(p.V, "xmax", 0.02, component=0))
    found = p.study(rtol=1e-4).gradient(p.outputs, [sample])
    assert found.shape == (1, 2, 4)

    def values(x):
        u = p.exact(x)
        return np.array([p.value(output, u) for output in p.outputs])

    steps = np.diag(1e-5 * sample)
    exact = np.transpose([values(sample + h) - values(sample - h) for h in steps]) / 2e-5
    assert np.abs(found[0] * sample - exact).max(axis=1) == pytest.approx(
        0, abs=2e-4 * np.abs(values(sample)).max()
    )


def test_reactions_under_a_displacement_that_is_a_parameter():
    p = Composite()
    p.parameters.append(push := fem.Constant(p.mesh, 0.0))
    dofs = support(p.V, "xmax", component=0).dof_indices()[0]
    p.bcs.append(fem.dirichletbc(push, dofs, p.V.sub(0)))
    samples = np.column_stack([drawn(20, 2), np.linspace(-1, 1, 20)])
    study = p.study()
    table, slopes = study.evaluate(p.bcs, samples), study.gradient(p.bcs[1], samples)
    assert table.shape == (20, 3)

    def forces(sample):
        u, w = p.exact(sample), fem.Function(p.V)
        for side, axis in (("xmin", 0), ("xmin", 1), ("xmax", 0)):
            w.x.array[:] = 0.0
            support(p.V, side, 1.0, axis).set(w.x.array)
            yield p.value(ufl.action(p.a, u) - p.L, w)

    for k in (0, 7, 19):
        assert off(table[k], exact := np.array([*forces(samples[k])])) < 1e-3
        pushed = [*forces(samples[k] + np.eye(5)[4])]
        assert slopes[k, 0, 4] == pytest.approx(pushed[2] - exact[2], rel=1e-3)


@pytest.mark.parametrize("wall", ["held", "cooled"])
def test_an_offset_of_the_temperature_hides_no_error(wall):
    mesh = box_mesh((14, 12))
    V, k = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 1.0)
    bulk = slod.diffusion_form(V, 1 + (k - 1) * blotches(mesh, 1.0, 0.0))
    a, L, bcs = bulk, ufl.TestFunction(V) * ufl.dx, [support(V, "xmin", 293.0)]
    if wall == "cooled":
        ds, bcs = surface(mesh, "xmin"), []
        a, L = a + slod.mass_form(V, 5.0, ds), L + 5 * 293 * ufl.TestFunction(V) * ds
    study = slod.ParametricProblem(a, L, bcs=bcs, parameters=[k])
    study.evaluate(L, np.geomspace(0.03, 30, 20))
    for k.value in (0.05, 7.0):
        exact = direct(a, L, bcs=bcs).solve()
        assert slod.error_norms(study.solve(k.value), exact, bulk).relative_energy < 2e-3


def test_a_periodic_cell():
    p = Composite()
    p.L, p.bcs = slod.eigenstrain_load(p.V, p.material, np.diag([1.0, 0.0])), []
    study, samples = p.study(periodic="xy"), drawn(10, 1)
    table = study.evaluate(p.L, samples)
    for constant, value in zip(p.parameters, samples[3], strict=True):
        constant.value = value
    exact = slod.LinearProblem(p.a, p.L, periodic="xy", rtol=1e-8).solve()
    assert table[3, 0] == pytest.approx(p.value(p.L, exact), rel=1e-5)
    assert off(study.solve(samples[3]).x.array, exact.x.array) < 3e-3


def test_a_prestress_as_a_parameter_up_to_buckling():
    p = Composite((12, 6))
    p.parameters = [load := fem.Constant(p.mesh, 0.0)]
    G = slod.buckling_form(p.V, fem.Constant(p.mesh, np.diag([-1.0, 0.0])))
    critical = slod.buckling_modes(slod.ReducedSpace(p.a, bcs=p.bcs), G, 1, rtol=1e-6)[0][0]
    p.a -= load * G
    study = p.study()
    p.check(study, critical * np.linspace(-1, 0.99, 30)[:, None])
    with pytest.raises(slod.SLODError, match=r"Sample 1 .* indefinite"):
        study.evaluate(p.outputs, [0.5 * critical, 1.01 * critical])


def test_it_follows_other_data():
    p = Composite((8, 8))
    study, samples = p.study(), drawn(3, 1)
    p.check(study, samples)
    p.force.value = [1.0, 0.2]
    p.check(study, samples)
    p.phase.x.array[:] = 1 - p.phase.x.array
    p.check(study, samples)
    p.bcs[0].g.value[:] = 0.1
    p.check(study, samples)


def test_a_load_that_vanishes_for_some_samples():
    p = Composite((6, 6))
    p.parameters.append(weight := fem.Constant(p.mesh, 1.0))
    p.L = weight * p.L
    study, samples = p.study(), np.array([[1, 1, 1, 1, 0], [1, 1, 9, 9, 0], [1, 1, 9, 9, 2.0]])
    assert not study.evaluate(p.outputs, samples[:2]).any()
    assert study.evaluate(p.outputs, samples[:0]).shape == (0, 2)
    slope = study.gradient(p.outputs[0], samples[:2])[1, 0, 4]
    assert slope == pytest.approx(p.value(p.outputs[0], p.exact(samples[2])) / 2, rel=1e-4)
    p.check(study, samples[2:])


def test_bad_input_names_the_remedy():
    p = Composite((4, 4))
    (E, nu, c, d), study = p.parameters, p.study()
    nu.value = 0.3
    forms = {
        r"parameters\[1\].*λ and μ": slod.elasticity_form(p.V, slod.IsotropicMaterial(E=E, nu=nu)),
        "two multiply": slod.mass_form(p.V, E * nu + c + d),
        r"parameters\[2\]": slod.mass_form(p.V, E + nu + ufl.max_value(c, 1e-9) + d),
    }
    for words, a in forms.items():
        with pytest.raises(slod.SLODError, match=words):
            slod.ParametricProblem(a, p.L, bcs=p.bcs, parameters=p.parameters)
    calls = {
        "scalar fem.Constant": lambda: p.study(parameters=[p.force]),
        "only once": lambda: p.study(parameters=[E, E]),
        "occurs in neither": lambda: p.study(parameters=[E, fem.Constant(p.mesh, 1.0)]),
        "row of 4": lambda: study.evaluate(p.L, [[1, 2, 3]]),
        "Sample 1 has a NaN": lambda: study.evaluate(p.L, [[1, 1, 1, 1], [1, 1, np.nan, 1]]),
        "Sample 1 .* negative": lambda: study.evaluate(p.L, [[1, 1, 1, 1], [1, 1, -1e-3, -1e-3]]),
        "An output is not affine": lambda: study.evaluate(E**2 * p.L, [[1, 1, 1, 1]]),
        "not one of bcs": lambda: study.evaluate(support(p.V, "xmax"), [[1, 1, 1, 1]]),
        "move freely": lambda: p.study(bcs=[]).solve([1, 1, 1, 1]),
    }
    for words, call in calls.items():
        with pytest.raises(slod.SLODError, match=words):
            call()
    assert [float(x.value) for x in p.parameters] == [1, 0.3, 3, 4]
