"""The sparse matrices that models of several fields are made of."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

diagonal = sp.diags_array


def blocks(*rows):
    return sp.block_array(rows, format="csr")


def identity(n):
    return sp.eye_array(n, format="csr")


def selection(index, n):
    """The matrix that takes the entries `index` of a vector of length n."""
    return identity(n)[np.asarray(index)]


def differences(pairs, n):
    """The matrix that takes the second entry of each pair less the first."""
    return selection(pairs[:, 1], n) - selection(pairs[:, 0], n)


def second_difference(n):
    return diagonal([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def product(factors):
    """Of one-dimensional operators, one for each axis."""
    return sp.csr_array(reduce(lambda a, b: sp.kron(a, b, format="csr"), factors))


def grid_edges(side):
    """The matrices that take the first and the second end of each edge of a square grid."""
    node = np.arange(side**2).reshape(side, side)
    first = np.append(node[:-1], node[:, :-1])
    second = np.append(node[1:], node[:, 1:])
    return selection(first, node.size), selection(second, node.size)


def scattered(rng, rows, columns, per_row):
    """A Gaussian matrix with about `per_row` entries in each row."""
    i = np.repeat(np.arange(rows), per_row)
    j = rng.choice(columns, i.size)
    return sp.csr_array((rng.standard_normal(i.size), (i, j)), (rows, columns))
