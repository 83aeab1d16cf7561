"""Affine fields, such as the rigid motions, given by their weights.

The weights are the coefficients of 1, x, y and z, flattened from [monomial, component].
"""

import numpy as np
from numpy.typing import NDArray


def monomials(x: NDArray) -> NDArray:
    """The values of 1, x, y and z at some points, along the last axis."""
    return np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1)


def affine_fields(x: NDArray, weights: NDArray) -> NDArray:
    """The fields with these columns of weights, at the points ``x``: [dof, field]."""
    terms, count = 1 + x.shape[1], weights.shape[1]
    bs = len(weights) // terms
    return (monomials(x) @ weights.reshape(terms, bs * count)).reshape(len(x) * bs, count)


def translations(dim: int, bs: int) -> NDArray:
    """The weights of a unit shift of each component."""
    return np.eye((1 + dim) * bs, bs)


def rotation(dim: int, bs: int, plane: tuple[int, int], components: tuple[int, int]) -> NDArray:
    """The weights of a rotation in the plane of two axes, which moves these two components."""
    weights = np.zeros((1 + dim, bs))
    weights[1 + plane[1], components[0]], weights[1 + plane[0], components[1]] = -1.0, 1.0
    return weights.ravel()


def planes(dim: int) -> list[tuple[int, int]]:
    """The pairs of axes."""
    return [(i, j) for i in range(dim) for j in range(i + 1, dim)]


def rigid_weights(dim: int, bs: int) -> NDArray:
    """The translations; and then the rotations, if there is a component for each axis."""
    turns = [rotation(dim, bs, plane, plane) for plane in planes(dim)] if bs == dim else []
    return np.column_stack([translations(dim, bs), *turns])
