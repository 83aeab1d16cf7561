"""Small problems drawn at random from all that is accepted, with their answers by dense LAPACK."""

import os
import warnings
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from gathered import Gathered
from problems import box_mesh, support, surface, tagged

#: DOLFINX_SLOD_DRAWS=1000 draws so many problems for each test, on all kinds of element.
DRAWS = int(os.environ.get("DOLFINX_SLOD_DRAWS", 0))
# Dimension, simplices, degree, and whether the field is a displacement. Each costs compilation.
KINDS = [(2, False, 1, False), (2, False, 1, True)]
if DRAWS:
    KINDS += [(2, True, 1, True), (2, True, 2, False), (2, False, 2, True)]
    KINDS += [(3, False, 1, True), (3, False, 1, False), (3, True, 1, False)]
EPS = np.finfo(float).eps


def seeds(count):
    """The seeds of a test. A run on several ranks is dearer, and takes its share of them."""
    return range(DRAWS or count // MPI.COMM_WORLD.size)


@contextmanager
def excused(p, rtol):
    """Let a refusal or a warning end the test, if round-off is near the tolerance."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", slod.SLODWarning)
        warnings.filterwarnings("ignore", "The solve took")
        try:
            yield
        except (slod.SLODError, slod.SLODWarning):
            if EPS * p.softness < rtol / 100:
                raise
            pytest.skip("refused, as round-off may be over the tolerance")


def coarse_mesh(p):
    return slod.create_coarse_mesh(p.mesh, [max(n // 5, 2) for n in p.shape])


class Drawn:
    """A body in any units, with its supports, a load and a mass. The seed decides everything."""

    def __init__(self, seed, moved=True):
        self.rng = rng = np.random.default_rng(seed)
        dim, simplex, degree, elastic = KINDS[seed % len(KINDS)]
        most = round((700 / dim**elastic) ** (1 / dim) / degree)
        self.shape = tuple(rng.integers(most // 2 + 1, most + 1, dim).tolist())
        self.length, self.modulus = self.decades(-6, 3), self.decades(-6, 11)
        self.mesh = mesh = box_mesh(self.shape, simplex=simplex)
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (dim,) if elastic else ()))
        held_by = rng.choice(["wall", "walls", "penalty", "springs", "points", "nothing"])
        self.free, self.periodic = bool(held_by == "nothing"), "y" if rng.random() < 0.15 else None
        self.bcs = [support(V, "xmin", self.chance(0.3) * 300 * moved)] if "wall" in held_by else []
        self.bcs += [support(V, "xmax", rng.normal() * moved)] if held_by == "walls" else []
        self.ds = surface(mesh, "xmin")
        self.dP = tagged(mesh, "dP", lambda x: (x[:dim] % 1 == 0).all(axis=0))
        self._forms(held_by, elastic)
        self._shape_the_mesh()
        self.described = f"{KINDS[seed % len(KINDS)]}, {self.shape}, {held_by}, {self.periodic}"

    def decades(self, low, high):
        return 10 ** self.rng.uniform(low, high)

    def chance(self, probability):
        return float(self.rng.random() < probability)

    def field(self, image):
        return slod.image_coefficient(self.mesh, image, axes="xyz"[: image.ndim])

    def image(self, decades):
        """Ones, with speckles, with a value for each cell, or with nearly equal pockets."""
        rng, kind, other = self.rng, self.rng.integers(4), self.decades(-decades, decades)
        if kind == 0:
            return np.ones(self.shape)
        if kind == 1:
            return np.where(rng.random(self.shape) < rng.uniform(0.02, 0.6), other, 1.0)
        if kind == 2:
            return other ** (rng.random(self.shape) / 2)
        pockets = (np.indices(self.shape) % 4 > 1).all(axis=0)
        return np.where(pockets, other * (1 + self.decades(-6, -1) * rng.random(self.shape)), 1.0)

    def _forms(self, held_by, elastic):
        mesh, rng, dim = self.mesh, self.rng, len(self.shape)
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        image, h = self.modulus * self.image(6), self.length / max(self.shape)
        E, product = self.field(image), ufl.inner(u, v)

        def constant(value):
            return fem.Constant(mesh, np.array(value, dtype=float))

        if elastic:
            nu = rng.choice([0.0, 0.3, 0.3, 0.49])
            strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
            self.a = E * (strains + constant(nu / (1 - 2 * nu)) * ufl.div(u) * ufl.div(v)) * ufl.dx
        else:
            weak = self.decades(-9, 0) * (1 + self.image(1)) if self.chance(0.3) else image / image
            along = sum(u.dx(k) * v.dx(k) for k in range(1, dim))
            self.a = E * (self.field(weak) * u.dx(0) * v.dx(0) + along) * ufl.dx
        wall = self.field(300 * self.chance(0.3) + self.image(0.5))
        force = self.field(image.min() / self.length**2 * self.chance(0.8) * self.image(2))
        each = ufl.inner(constant(rng.normal(size=self.V.value_shape)), v)
        sizes = [
            self.decades(-11, -4) * image.mean() / h**2 * (held_by == "springs"),
            self.decades(2, 13) * image.max() / h * (held_by == "penalty"),
            self.decades(-8, 8) * image.mean() * h ** (dim - 2) * (held_by == "points"),
        ]
        self.L = force * each * ufl.dx + constant(sizes[1]) * wall * each * self.ds
        if any(sizes):
            for size, measure in zip(sizes, (ufl.dx, self.ds, self.dP), strict=True):
                self.a += constant(size) * product * measure
        density = self.decades(-9, 4)
        spread = density * self.image(3) * (self.image(1) <= 1 if self.chance(0.1) else 1)
        heavy = density * self.length**dim * self.decades(-3, 7) * self.chance(0.25)
        self.mass = self.field(spread) * product * ufl.dx + constant(heavy) * product * self.dP

    def dashpots(self, size):
        """A form of damping on the corners, and in a part of the body."""
        product = ufl.inner(ufl.TrialFunction(self.V), ufl.TestFunction(self.V))
        volume = self.length ** len(self.shape) / np.prod(self.shape)
        part = self.field(size / volume * (self.rng.random(self.shape) < self.rng.random()))
        return part * product * ufl.dx + fem.Constant(self.mesh, size) * product * self.dP

    def _shape_the_mesh(self):
        x, dim = self.mesh.geometry.x, len(self.shape)
        x[:, 0] += self.chance(0.2) * x[:, 0] ** 2
        x[:, 0] += self.chance(0.2) * 0.03 * np.sin(2 * np.pi * x[:, 1]) * x[:, 0]
        x[:, :dim] *= self.length * self.rng.choice([1, 1, 1, 1, 4], dim)

    @cached_property
    def dense(self):
        """All dofs: the matrices, the Dirichlet values, and the basis Z of the unknown fields."""
        V, whole = self.V, Gathered(SimpleNamespace(V=self.V, a=self.a, bcs=[]), self.mass)
        marks, values = fem.Function(V), fem.Function(V)
        for bc in self.bcs:
            marks.x.array[bc.dof_indices()[0]] = 1
            bc.set(values.x.array)
        x = V.tabulate_dof_coordinates().repeat(V.dofmap.bs, axis=0)[: whole.owned]
        x = np.concatenate(whole.comm.allgather(x))
        places = np.rint(1e7 * x / x.max()).astype(int)
        if self.periodic:
            places[:, 1] %= places[:, 1].max()
        names = np.column_stack([places, np.arange(len(x)) % V.dofmap.bs])
        groups = np.unique(names, axis=0, return_inverse=True)[1]
        Z = 1.0 * (groups[:, None] == np.unique(groups[whole.vector(marks) == 0]))
        K, M = whole.K.toarray(), whole.M.toarray()
        return SimpleNamespace(whole=whole, Z=Z, K=K, M=M, lifting=whole.vector(values))

    @cached_property
    def softness(self):
        """One over the least eigenvalue of the matrix, scaled by its diagonal, but for motions."""
        K = self.dense.Z.T @ self.dense.K @ self.dense.Z
        scale = K.diagonal() ** -0.5
        values = np.linalg.eigvalsh(scale[:, None] * K * scale)
        return 1 / max(values[len(self.motions)], EPS)

    @cached_property
    def motions(self):
        """The rigid motions that are left open, as rows."""
        bs, dim, rows = self.V.dofmap.bs, len(self.shape), []
        turns = [
            (i, j) for i in range(bs) for j in range(i) if not self.periodic or 1 not in (i, j)
        ]
        for i, j in ([(k, None) for k in range(bs)] + turns) * self.free:
            field, x = (
                fem.Function(self.V),
                self.V.tabulate_dof_coordinates()[:, :dim] / self.length,
            )
            values = field.x.array.reshape(-1, bs)
            values[:, i] = 1 if j is None else x[:, j]
            if j is not None:
                values[:, j] = -x[:, i]
            rows.append(self.dense.whole.vector(field))
        return np.reshape(rows, (len(rows), len(self.dense.K)))

    def function(self, values):
        u, whole = fem.Function(self.V), self.dense.whole
        u.x.array[: whole.owned] = values[whole.comm.exscan(whole.owned) or 0 :][: whole.owned]
        u.x.scatter_forward()
        return u

    def forces(self, values):
        return self.dense.whole.vector(ufl.action(self.a, self.function(values)))

    def solution(self, load):
        """By LAPACK, and refined with dolfinx's action, which has less round-off than a matrix."""
        Z, u = self.dense.Z, self.dense.lifting.copy()
        K, N = Z.T @ self.dense.K @ Z, self.motions @ Z / Z.sum(axis=0)
        springs = scipy.linalg.orth((N * np.sqrt(K.diagonal())).T).T * np.sqrt(K.diagonal())
        factor = scipy.linalg.cho_factor(K + springs.T @ springs)
        for _ in range(5):
            u += Z @ scipy.linalg.cho_solve(factor, Z.T @ (load - self.forces(u)))
        return u

    def eigenvalues(self, k):
        """The lowest, and the round-off in each; infinity for those without mass."""
        K, M = (self.dense.Z.T @ A @ self.dense.Z for A in (self.dense.K, self.dense.M))
        shift = np.median(K.diagonal()) / M.diagonal().max()
        for _ in range(3):
            inverses, vectors = scipy.linalg.eigh(M, K + shift * M)
            inverses, vectors = inverses[::-1][:k], vectors[:, ::-1][:, :k]
            heavy = inverses > 1e-14 * inverses[0]
            values = 1 / inverses[heavy] - shift
            noise = 4 * EPS * (K.diagonal() @ vectors[:, heavy] ** 2 + 1) / inverses[heavy]
            shift = max(values[-1] / 100, 1e4 * noise.max())
        return (np.append(x, np.full(k - len(x), np.inf)) for x in (values, noise))
