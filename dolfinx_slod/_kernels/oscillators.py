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

    ``diagonals`` are the stiffness, the damping, and one over the mass that a step feels.
    """
    (dt, beta, gamma), now = scheme, last.copy()
    for n in range(len(forces)):
        for i in range(forces.shape[1]):
            u = now[0, i] + dt * now[1, i] + (0.5 - beta) * dt**2 * now[2, i]
            v = now[1, i] + (1 - gamma) * dt * now[2, i]
            a = (forces[n, i] - diagonals[0, i] * u - diagonals[1, i] * v) * diagonals[2, i]
            now[0, i], now[1, i], now[2, i] = u + beta * dt**2 * a, v + gamma * dt * a, a
            states[0, n, i], states[1, n, i], states[2, n, i] = now[0, i], now[1, i], a
