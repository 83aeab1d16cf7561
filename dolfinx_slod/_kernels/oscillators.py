"""Time steps of many independent oscillators."""

from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel


@kernel
def newmark_steps(
    diagonals: NDArray,
    forces: NDArray,
    last: NDArray,
    scheme: tuple[float, float, float],
    states: NDArray,
) -> None:
    """Fill ``states``, as [u v a, step, oscillator], from the ``last`` state on.

    ``diagonals`` are the stiffness, the damping, the mass, and one over the mass that a step feels.
    This is the loop of :meth:`Newmark.states`.
    """
    (dt, beta, gamma), now = scheme, last.copy()
    k, c, m, inverse = diagonals[0], diagonals[1], diagonals[2], diagonals[3]
    past = (0.5 - beta) / beta
    for n in range(len(forces)):
        for i in range(forces.shape[1]):
            u, a = now[0, i] + dt * now[1, i], now[2, i]
            v = now[1, i] + (1 - gamma / (2 * beta)) * dt * a
            both = (forces[n, i] - k[i] * u - c[i] * v + past * m[i] * a) * inverse[i]
            now[0, i], now[1, i] = u + beta * dt**2 * both, v + gamma * dt * both
            now[2, i] = both - past * a
            states[0, n, i], states[1, n, i], states[2, n, i] = now[0, i], now[1, i], now[2, i]
