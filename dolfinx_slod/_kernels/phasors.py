"""Compiled loops on complex panels: eight real parts, and then their imaginary parts, for each dof.

A complex number for each column is given in the same way, as sixteen real ones.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.lanes import LANES, add_product, load, rounded, store, zeros


@kernel
def mix(out: NDArray, keep: NDArray, x: NDArray, add: NDArray) -> None:
    """``out = keep out + add x``, in the precision of ``out``. It is read only if it is kept."""
    k, l = rounded(load(keep, 0), out), rounded(load(keep, LANES), out)
    a, b = rounded(load(add, 0), out), rounded(load(add, LANES), out)
    minus_l, minus_b = add_product(zeros(out), -1.0, l), add_product(zeros(out), -1.0, b)
    keeps = keep.any()
    for at in range(0, out.size, 2 * LANES):
        u, v = rounded(load(x, at), out), rounded(load(x, at + LANES), out)
        real = add_product(add_product(zeros(out), a, u), minus_b, v)
        imaginary = add_product(add_product(zeros(out), a, v), b, u)
        if keeps:
            u, v = load(out, at), load(out, at + LANES)
            real = add_product(add_product(real, k, u), minus_l, v)
            imaginary = add_product(add_product(imaginary, k, v), l, u)
        store(out, at, real)
        store(out, at + LANES, imaginary)


@kernel
def part_products(x: NDArray, y: NDArray) -> NDArray:
    """The inner products of the columns, as [part of x, part of y, column], in x's precision."""
    a = b = c = d = zeros(x)
    for at in range(0, x.size, 2 * LANES):
        u, v = load(x, at), load(x, at + LANES)
        s, t = rounded(load(y, at), x), rounded(load(y, at + LANES), x)
        a, b = add_product(a, u, s), add_product(b, u, t)
        c, d = add_product(c, v, s), add_product(d, v, t)
    result = np.empty((2, 2, LANES), x.dtype)
    for k, total in enumerate((a, b, c, d)):
        store(result, k * LANES, total)
    return result
