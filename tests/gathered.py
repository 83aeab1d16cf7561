"""The fine system as SciPy matrices on every rank: a reference that shares no code with ours."""

import numpy as np
import scipy.linalg
import scipy.sparse
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse.linalg import splu


class Gathered:
    """The stiffness ``K`` and mass ``M`` of a problem, without its Dirichlet dofs."""

    def __init__(self, problem, mass=None):
        V = problem.V
        self.comm = V.mesh.comm
        self.owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        free = np.ones(self.owned, dtype=bool)
        for bc in problem.bcs:
            dofs, num_owned = bc.dof_indices()
            free[dofs[:num_owned]] = False
        self.free = np.concatenate(self.comm.allgather(free))
        self.K = self.matrix(problem.a)
        self.M = None if mass is None else self.matrix(mass)

    def matrix(self, form):
        A = assemble_matrix(fem.form(form))
        A.assemble()
        rows = scipy.sparse.csr_array(A.getValuesCSR()[::-1], shape=(self.owned, len(self.free)))
        A.destroy()
        return scipy.sparse.vstack(self.comm.allgather(rows)).tocsc()[self.free][:, self.free]

    def vector(self, item):
        """The free entries of a Function, an assembled vector or a linear form."""
        if isinstance(item, fem.Function):
            item = item.x
        elif not isinstance(item, la.Vector):
            item = fem.assemble_vector(fem.form(item))
            item.scatter_reverse(la.InsertMode.add)
        return np.concatenate(self.comm.allgather(item.array[: self.owned]))[self.free]

    def columns(self, items):
        return np.column_stack([self.vector(item) for item in items])

    def energy_norm(self, u):
        return np.sqrt(np.vdot(u, self.K @ u).real)

    def table(self, loads, outputs):
        return self.columns(loads).T @ splu(self.K).solve(self.columns(outputs))

    def frequencies(self, k):
        n = self.K.shape[0]
        inverses = scipy.linalg.eigvalsh(
            self.M.toarray(), self.K.toarray(), subset_by_index=(n - k, n - 1)
        )
        return inverses[::-1] ** -0.5

    def harmonic(self, load, omega, damping=(0, 0)):
        C = damping[0] * self.M + damping[1] * self.K
        return splu(self.K + 1j * omega * C - omega**2 * self.M).solve(self.vector(load) + 0j)

    def sweep_error(self, response, exact):
        """The largest relative error in the energy norm."""
        found = (map(self.vector, response.displacement(i)) for i in range(len(exact)))
        gaps = (re + 1j * im - u for (re, im), u in zip(found, exact, strict=True))
        return max(
            self.energy_norm(d) / self.energy_norm(u) for d, u in zip(gaps, exact, strict=True)
        )

    def newmark(self, force, dt, steps, damping=(0, 0), beta=0.25, gamma=0.5, u=None, v=None):
        """The states (u, v) from t = 0, by the textbook's displacement form."""
        K, M = self.K, self.M
        C = (
            damping[0] * M + damping[1] * K
            if len(damping) == 2
            else scipy.sparse.csc_array(damping)
        )
        u, v = (np.zeros(K.shape[0]) if x is None else x for x in (u, v))
        unbalanced = force(0.0) - C @ v - K @ u
        a = splu(M).solve(unbalanced) if unbalanced.any() else unbalanced
        solver = splu(K + gamma / (beta * dt) * C + M / (beta * dt**2))
        states = [(u, v)]
        for n in range(1, steps + 1):
            known_a = u / (beta * dt**2) + v / (beta * dt) + (0.5 / beta - 1) * a
            known_v = gamma * dt * known_a - v - (1 - gamma) * dt * a
            u = solver.solve(force(n * dt) + M @ known_a + C @ known_v)
            a, v = u / (beta * dt**2) - known_a, gamma / (beta * dt) * u - known_v
            states.append((u, v))
        return states

    def history_error(self, response, states):
        """The largest error in the norm of the total energy, over the peak of that norm."""

        def norm(u, v):
            return np.sqrt(u @ self.K @ u + v @ self.M @ v)

        errors = [
            norm(self.vector(response.displacement(i)) - u, self.vector(response.velocity(i)) - v)
            for i, (u, v) in enumerate(states)
        ]
        return max(errors) / max(norm(u, v) for u, v in states)
