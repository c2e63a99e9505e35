"""Which variable each equation drives in pseudo-time, and in which direction."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import Indices, Mask, Matrix, Vector
from sparsebox.sparse.decomposition import maximum_matching
from sparsebox.sparse.matrices import (
    Completed,
    diagonal_of,
    scaled,
    term_sizes,
    times,
    transposed_times,
)
from sparsebox.sparse.patterns import pattern_of, row_numbers

_DIAGONAL_PROBES = 8  # for an operator; one would give the signs of a dominant diagonal
_MIN_DIAGONAL_FRACTION = 0.6  # In a two-dimensional flow, 2/3 of the rows have a diagonal entry.


class MassPattern(NamedTuple):
    """Row i reads `signs[i] * mass * x[columns[i]]' = -F_i`. A sign of zero makes it algebraic."""

    columns: Indices
    signs: Vector
    driven: Mask  # the variables with a time derivative, unlike a pressure or a multiplier
    diffuses: Mask | bool = False

    @classmethod
    def of(cls, jacobian: Matrix, units: Vector) -> "MassPattern":
        """Pair each row with a variable, and give its mass the sign of their Jacobian entry.

        With that sign, each variable would be stable if the others were held fixed. A diffusion
        must run forwards, though, even where a reaction outweighs it on the diagonal.
        """
        jacobian = jacobian.stand_in if isinstance(jacobian, Completed) else jacobian
        columns, empty = np.arange(units.size), term_sizes(jacobian, units) == 0
        if not is_ordered(jacobian):
            columns = _match_large_entries(scaled(jacobian, np.ones(units.size), units))
        signs = np.sign(entries_in(jacobian, columns))
        forwards = _diffusion_signs(jacobian, signs)
        diffuses = (forwards != 0) & (signs != 0)
        signs = np.where(diffuses, forwards, signs)
        signs[empty & (columns == np.arange(units.size))] = 1.0 if signs.sum() >= 0 else -1.0
        driven = np.bincount(columns, np.abs(signs), units.size) > 0
        return cls(columns, signs, driven, diffuses)

    def against_growth(self, jacobian: Matrix, units: Vector) -> Vector:
        """The mass that reverses a variable's growth alone, or stops it with its neighbours'.

        On a fine mesh, diffusion hides an unstable reaction on the diagonal. Transport leaves
        the row's sum or the column's at zero, so a reaction is what shows in both.
        """
        jacobian = jacobian.stand_in if isinstance(jacobian, Completed) else jacobian
        alone = 2 * np.maximum(-self.signs * entries_in(jacobian, self.columns), 0.0)
        if not np.any(self.diffuses):
            return alone
        by_row = -self.signs * times(jacobian, units * self.diffuses) / units
        by_column = -transposed_times(jacobian, self.signs * self.diffuses)
        return np.maximum(alone, self.diffuses * np.minimum(by_row, by_column))

    def added_to(self, jacobian: Matrix, masses: Vector) -> Matrix:
        """J + M, in the form and with the pattern of J."""
        n, masses = masses.size, self.signs * masses
        if isinstance(jacobian, LinearOperator):
            return scaled(jacobian, np.ones(n), np.ones(n), masses)
        if isinstance(jacobian, np.ndarray):
            total = jacobian.copy()
            total[np.arange(n), self.columns] += masses
            return total
        pattern, data = pattern_of(jacobian), jacobian.data.copy()
        positions = pattern.locate(np.arange(n), self.columns)
        data[positions[positions >= 0]] += masses[positions >= 0]
        return pattern.matrix(data)


def is_ordered(jacobian: Matrix) -> bool:
    """Whether row i is the equation for x_i, as in a discretised balance but not a flowsheet."""
    m, n = jacobian.shape
    if m != n or isinstance(jacobian, LinearOperator):
        return m == n
    if (diagonal := diagonal_of(jacobian)).all():
        return True
    empty = term_sizes(jacobian, np.ones(n)) == 0
    return bool(np.mean((diagonal != 0) | empty) >= _MIN_DIAGONAL_FRACTION)


def entries_in(jacobian: Matrix, columns: Indices) -> Vector:
    """J[i, columns[i]] for each row. An operator gives Hutchinson's estimate of its diagonal."""
    rows = np.arange(columns.size)
    if isinstance(jacobian, np.ndarray):
        return jacobian[rows, columns]
    if isinstance(jacobian, LinearOperator):
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_DIAGONAL_PROBES, rows.size))
        return np.mean([probe * (jacobian @ probe) for probe in probes], axis=0)
    if np.array_equal(rows, columns):
        return diagonal_of(jacobian)
    positions = pattern_of(jacobian).locate(rows, columns)
    return np.where(positions >= 0, jacobian.data[positions], 0.0)


def _diffusion_signs(jacobian: Matrix, signs: Vector) -> Vector:
    """The sign that makes each row's diffusion run forwards; zero if it is part of none.

    Rows i and j are linked if J_ij and J_ji have one sign. A connected set is a diffusion if all
    its links have one sign, and the diagonal has the other at both ends of some link.
    """
    if not (isinstance(jacobian, sp.csr_array) and is_ordered(jacobian)):
        return np.zeros(signs.size)
    links = sp.coo_array(sp.triu(jacobian.sign() + jacobian.T.sign(), 1))
    links.data = np.trunc(links.data / 2)
    links.eliminate_zeros()
    count, part = connected_components(links, directed=False)
    wanted, owner = -np.sign(links.data), part[links.row]
    votes, voters = np.bincount(owner, wanted, count), np.bincount(owner, minlength=count)
    seen = np.bincount(owner, (signs[links.row] == wanted) & (signs[links.col] == wanted), count)
    return np.where((seen > 0) & (np.abs(votes) == voters), np.sign(votes), 0.0)[part]


def _match_large_entries(jacobian: Matrix) -> Indices:
    """Match each row with a column. The matching tries entries in order, so the largest lead."""
    matrix = sp.csr_array(jacobian, copy=True)
    matrix.eliminate_zeros()
    order = np.lexsort((-np.abs(matrix.data), row_numbers(matrix.indptr)))
    matrix = sp.csr_array((matrix.data[order], matrix.indices[order], matrix.indptr), matrix.shape)
    columns = maximum_matching(matrix)[0]
    unmatched = np.setdiff1d(np.arange(columns.size), columns)
    columns[columns < 0] = unmatched
    return columns
