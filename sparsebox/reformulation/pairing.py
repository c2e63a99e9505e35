"""A model with complementarity conditions, as one square problem for `mcp`.

Modelling tools state `F(x) >= 0 complements x >= 0` through auxiliary variables: a free variable
that stands for F, and often a copy of x. Both are eliminated, which gives back the user's own
Jacobian. Each remaining equation is paired with a remaining variable by bipartite matching.

With c the model's rows, the square problem has the unknowns z and the function F:

    z_k = x[columns_k],    F_k(z) = factors_k * c(x)[rows_k] + shifts_k.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox.reformulation.statement import Statement
from sparsebox.sparse.decomposition import maximum_matching
from sparsebox.sparse.matrices import term_sizes
from sparsebox.sparse.padding import Unpadded
from sparsebox.sparse.patterns import Assembly, pattern_of
from sparsebox.verdict.certificate import NEGLIGIBLE_CHANGE, ROOT_RTOL, Scales
from sparsebox_kernels.vectors import max_abs

_FIXED = (
    "A fixed variable, such as a numeraire, keeps its condition here. To drop that, as GAMS does, "
    "deactivate the condition when you fix the variable."
)


class Overdetermined(ValueError):
    """The model has more equations than variables. They may still agree, as under Walras's law."""


class Pairing:
    """The square problem, and the way back from z to the model's variables."""

    def __init__(self, statement: Statement) -> None:
        assert statement.partners is not None
        self._statement, self._base = statement, statement.box.project(statement.x0)
        box, paired = statement.box, statement.partners >= 0
        if (loose := ~paired & ~statement.row_box.fixed).any():
            name = statement.names.row(int(loose.argmax()))
            advice = "Let it complement a new variable, its price, or make it a variable's bound."
            raise ValueError(f"{name} is an inequality that complements no variable. {advice}")
        self._rows, self._columns = np.flatnonzero(paired), statement.partners[paired]
        self._factors, self._shifts = np.ones(self._rows.size), np.zeros(self._rows.size)
        self._lb, self._ub = box.lb[self._columns], box.ub[self._columns]
        self._spare_rows, self._spare_columns = ~paired, ~box.fixed
        self._spare_columns[self._columns] = False
        self._read_linear_part()
        # Eliminated variables, the equations that define them, and their coefficients there.
        self._helpers: list[tuple[Indices, Indices, Vector]] = []
        self._drop_stand_ins()
        self._drop_copies()
        self._match_the_rest()
        self.box, self.x0 = Box(self._lb, self._ub), self._base[self._columns]
        self._used = Unpadded()

    def value(self, z: Vector) -> Vector:
        return self._factors * self._statement.functions.rows(self._x(z))[self._rows] + self._shifts

    def jacobian(self, z: Vector) -> sp.csr_array:
        whole = self._statement.functions.jacobian(self._x(z))
        if self._used.changes_with(whole):
            self._select_from(whole.shape)
        return self._assembly.matrix(self._entry_factors * whole.data[self._entries])

    def reduce(self, x: Vector) -> Vector:
        return x[self._columns]

    def rows_of(self, unknowns: Indices) -> Indices:
        """Return the rows of the model from which these entries of F are made."""
        return self._rows[unknowns]

    def expand(self, z: Vector) -> Vector:
        """Return all the model's variables, solving for each eliminated one from its equation."""
        x, statement = self._x(z), self._statement
        for columns, rows, slopes in self._helpers:
            x[columns] += (statement.row_box.lb[rows] - statement.functions.rows(x)[rows]) / slopes
        return statement.box.project(x)

    def excused_error(self, z: Vector, tol: float | None) -> float:
        """The worst error above `tol` in a plain equation, which `mcp` excuses at a bound."""
        f, rows = self.value(z), self._equations
        excused = np.where(np.clip(f, z - self._ub, z - self._lb) != f, np.abs(f), 0.0)[rows]
        if tol is None:
            size = np.maximum(np.abs(z), NEGLIGIBLE_CHANGE / ROOT_RTOL * self._sizes(z))
            return max_abs(excused[excused > ROOT_RTOL * term_sizes(self.jacobian(z), size)[rows]])
        return max_abs(excused[excused > tol])

    def freed_box(self) -> Box:
        """Return the box without the bounds of the variables paired with plain equations."""
        lb, ub = self._lb.copy(), self._ub.copy()
        lb[self._equations], ub[self._equations] = -np.inf, np.inf
        return Box(lb, ub)

    def allows(self, z: Vector) -> bool:
        return bool((abs(self.box.excess(z)) <= NEGLIGIBLE_CHANGE * self._sizes(z)).all())

    def _sizes(self, z: Vector) -> Vector:
        return Scales(self.x0, np.abs(self.x0)).sizes(z)

    def _x(self, z: Vector) -> Vector:
        x = self._base.copy()
        x[self._columns] = z
        return x

    def _read_linear_part(self) -> None:
        """Find the rows' constants and slopes. A slope that may vary is NaN, and so never zero."""
        functions, zero = self._statement.functions, np.zeros(self._base.size)
        self._nonlinear = functions.nonlinear_variables()
        self._constants = functions.rows(zero)
        self._slopes = sp.csr_array(functions.jacobian(zero), copy=True)
        self._slopes.data[self._nonlinear[self._slopes.indices]] = np.nan
        self._slopes.eliminate_zeros()
        self._by_column = self._slopes.tocsc()

    def _drop_stand_ins(self) -> None:
        """Eliminate the free variables that only stand for F.

        If a complementarity row is linear in one free variable u, and u occurs in just one other
        row, which is an equation, then that equation defines F.
        """
        slopes, columns, box = self._slopes, self._by_column, self._statement.box
        linear, lengths = self._statement.functions.is_linear, np.diff(slopes.indptr)
        k = np.flatnonzero(linear[self._rows] & (lengths[self._rows] == 1))
        u = slopes.indices[slopes.indptr[self._rows[k]]]
        free = np.isinf(box.lb[u]) & np.isinf(box.ub[u]) & self._spare_columns[u]
        fit = free & ~self._nonlinear[u] & (np.diff(columns.indptr)[u] == 2)
        k, u = k[fit], u[fit]
        other = _other_entry(columns, u, self._rows[k])
        fit = _first_use(columns.indices[other], self._spare_rows)
        k, u, other = k[fit], u[fit], other[fit]
        rows, own = columns.indices[other], columns.data[other]
        # With the row r u + constant and the equation own u + e(x) = level, ratio is r / own.
        ratio = slopes.data[slopes.indptr[self._rows[k]]] / own
        self._shifts[k] = self._constants[self._rows[k]] + ratio * self._statement.row_box.lb[rows]
        self._rows[k], self._factors[k], self._base[u] = rows, -ratio, 0.0
        self._spare_rows[rows] = self._spare_columns[u] = False
        self._helpers.append((u, rows, own))

    def _drop_copies(self) -> None:
        """Replace a complemented variable v by x, if v occurs only in an equation a v + b x = c."""
        slopes, columns, statement = self._slopes, self._by_column, self._statement
        once = (np.diff(columns.indptr) == 1) & ~self._nonlinear
        k = np.flatnonzero(once[self._columns])
        place = columns.indptr[self._columns[k]]
        rows, a = columns.indices[place], columns.data[place]
        fit = statement.functions.is_linear[rows] & (np.diff(slopes.indptr)[rows] == 2)
        k, rows, a = k[fit], rows[fit], a[fit]
        x = slopes.indices[_other_entry(slopes, rows, self._columns[k])]
        b = self._slopes_at_start(rows, x)
        c = statement.row_box.lb[rows] - self._constants[rows]
        with np.errstate(invalid="ignore"):
            lb, ub = np.sort([(c - a * side[k]) / b for side in (self._lb, self._ub)], axis=0)
        fit = (statement.box.lb[x] <= lb) & (ub <= statement.box.ub[x])
        fit &= _first_use(rows, self._spare_rows) & _first_use(x, self._spare_columns)
        k, rows, x, sign = k[fit], rows[fit], x[fit], -np.sign(a * b)[fit]
        self._helpers.insert(0, (self._columns[k], rows, a[fit]))
        self._columns[k], self._lb[k], self._ub[k] = x, lb[fit], ub[fit]
        self._factors[k], self._shifts[k] = sign * self._factors[k], sign * self._shifts[k]
        self._spare_rows[rows] = self._spare_columns[x] = False

    def _match_the_rest(self) -> None:
        """Pair each remaining equation with a variable, one that occurs in it wherever possible."""
        rows, columns = np.flatnonzero(self._spare_rows), np.flatnonzero(self._spare_columns)
        if rows.size != columns.size:
            count = f"{rows.size} equations for {columns.size} variables"
            text = f"Besides its complementarity conditions the model has {count}."
            if rows.size > columns.size:
                raise Overdetermined(f"{text} {_FIXED}")
            unmatched = maximum_matching(self._slopes[rows][:, columns])[1] < 0
            name = self._statement.names.variable(int(columns[unmatched.argmax()]))
            raise ValueError(f"{text} Nothing determines {name}: fix it, or give it a condition.")
        order = maximum_matching(self._slopes[rows][:, columns])[0]
        order[order < 0] = np.setdiff1d(np.arange(rows.size), order)
        columns, statement = columns[order], self._statement
        signs = np.where(self._slopes_at_start(rows, columns) < 0, -1.0, 1.0)
        self._rows, self._columns = np.append(self._rows, rows), np.append(self._columns, columns)
        self._factors = np.append(self._factors, signs)
        self._shifts = np.append(self._shifts, -signs * statement.row_box.lb[rows])
        self._lb = np.append(self._lb, statement.box.lb[columns])
        self._ub = np.append(self._ub, statement.box.ub[columns])
        self._equations = slice(self._rows.size - rows.size, None)

    def _slopes_at_start(self, rows: Indices, columns: Indices) -> Vector:
        jacobian = self._statement.functions.jacobian(self._base)
        return np.append(jacobian.data, 0.0)[pattern_of(jacobian).locate(rows, columns)]

    def _select_from(self, shape: tuple[int, int]) -> None:
        """Map the entries of the model's Jacobian to those of F's."""
        size = self._rows.size
        row_of, column_of = (np.full(n, -1) for n in shape)
        row_of[self._rows] = column_of[self._columns] = np.arange(size)
        rows, columns = row_of[self._used.rows], column_of[self._used.columns]
        kept = (rows >= 0) & (columns >= 0)
        rows, columns, self._entries = rows[kept], columns[kept], self._used.positions[kept]
        self._assembly = Assembly([(rows, columns)], (size, size))
        self._entry_factors = self._factors[rows]


def _other_entry(matrix: sp.csr_array | sp.csc_array, lines: Indices, known: Indices) -> Indices:
    """In compressed rows or columns of two entries, locate the one that is not at `known`."""
    first = matrix.indptr[lines]
    return np.where(matrix.indices[first] == known, first + 1, first)


def _first_use(indices: Indices, spare: Mask) -> Mask:
    """Mark the first occurrence of each index, provided that `spare` is true at that index."""
    first = np.zeros(indices.size, bool)
    first[np.unique(indices, return_index=True)[1]] = True
    return first & spare[indices]
