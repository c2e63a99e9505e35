"""Expressions on a tape, with their exact sparse derivatives.

A tape lists operations, each on earlier nodes; the first n nodes are the variables. The sparse
matrix G has a row with the gradient of each variable, result, shared node, and operand of a
nonlinear operator. The Jacobian is read from the results' rows of G. The Hessian of a weighted sum
of results is

    H = G^T W G,

where W holds the second derivatives of each operator, times the adjoint of its node.
The kernels in `tapes` give the details.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.ampl.calls import Call
from sparsebox.core.lazy import lazy
from sparsebox.core.signals import past_foreign_code
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox.sparse.matrices import times
from sparsebox.sparse.patterns import Assembly, Pattern, row_numbers
from sparsebox_kernels.ampl import tapes
from sparsebox_kernels.ampl.operators import FIRST, MIXED, NUMBER, SECOND, VARIABLE
from sparsebox_kernels.iterative.aggregation import list_members
from sparsebox_kernels.sparse.csr import scatter_add

MAX_ENTRIES = 400_000_000  # in G or in a Hessian, where they would take 5 GB
# By operator, links to every operand that it reads, even one by which it has no derivative.
_ALL_OPERANDS = np.full(128, tapes.BY_LEFT | tapes.BY_RIGHT, np.uint8)
_ALL_OPERANDS[[NUMBER, VARIABLE]] = 0


class Tape:
    """A tape that caches its values and gradients, since a solver asks for several at one x."""

    def __init__(
        self,
        nodes: tapes.Nodes,
        values: Vector,
        n: int,
        results: Indices,
        calls: Sequence[Call] = (),
    ) -> None:
        """`values` holds the constants, and `results` lists the nodes that will be asked for."""
        self.nodes, self.values, self.n, self._calls = nodes, values, n, calls
        size = values.size
        values[:n] = np.nan  # So only the constant nodes get values.
        tapes.evaluate(nodes, n, size, values)
        self.links, self.curves = np.zeros((2, size), np.uint8)
        tapes.classify(nodes, n, values, self.links, self.curves)
        self._has_row, owner = np.zeros(size, bool), np.full(size, -1, np.int32)
        self._has_row[:n] = self._has_row[results] = True
        tapes.find_owners(nodes, self.links, self.curves, self._has_row, owner)
        self.row_of = np.cumsum(self._has_row, dtype=np.int32) - np.int32(1)
        self._edges = self._edges_between_rows(owner)
        self.indptr = np.zeros(self.row_of[-1] + 2, np.int32)
        indices = tapes.gradient_pattern(n, *self._edges[:2], MAX_ENTRIES, self.indptr)
        self.indices = _unless_too_many(indices, "The gradients of the model's expressions have")
        self.gradients, self.slopes = np.ones(indices.size), np.zeros(2 * size)
        self._local = self._has_row.astype(float)
        # Each is set only when its sweep is complete, since an exception may cut a sweep short.
        self._has_values = self._has_gradients = False

    def move_to(self, x: Vector) -> None:
        if not (self._has_values and np.array_equal(x, self.values[: self.n])):
            self._has_values = self._has_gradients = False
            self.values[: self.n] = x
            self._sweep(self._evaluate)
            self._has_values = True

    def differentiate_at(self, x: Vector) -> None:
        self.move_to(x)
        if not self._has_gradients:
            self._sweep(self._differentiate_calls)
            n, chain = self.n, (self.slopes, self._local, np.empty_like(self.links))
            tapes.differentiate(self.nodes, self.links, self._has_row, n, self.values, *chain)
            tapes.gradients(n, *self._edges, *chain, self.indptr, self.indices, self.gradients)
            self._has_gradients = True

    def entries(self, results: Indices) -> tuple[Indices, Indices]:
        """For each entry of these nodes' gradients, its index in `results` and in `gradients`."""
        first, ends = self.indptr[self.row_of[results]], np.zeros(results.size + 1, np.int32)
        np.cumsum(self.indptr[self.row_of[results] + 1] - first, out=ends[1:])
        which = row_numbers(ends)
        return which, np.arange(which.size, dtype=np.int32) + (first - ends[:-1])[which]

    def used_by(self, results: Indices, links: Any) -> Mask:
        """Mark the nodes that these results reach along `links`."""
        used = np.zeros(self.values.size, bool)
        used[results] = True
        tapes.mark_used(self.nodes, links, used)
        return used

    def _sweep(self, work: Callable[[], None]) -> None:
        return past_foreign_code(work, may_unwind=False) if self._calls else work()

    def _evaluate(self) -> None:
        done = self.n
        for call in self._calls:
            tapes.evaluate(self.nodes, done, call.first, self.values)
            call.evaluate(self.values)
            done = call.first
        tapes.evaluate(self.nodes, done, self.values.size, self.values)

    def _differentiate_calls(self) -> None:
        for call in self._calls:
            call.differentiate(self.values)

    def _edges_between_rows(self, owner: Indices) -> tuple[Indices, Indices, Indices]:
        """Return the edges from each row of G to the rows that it depends on.

        The arrays hold each row's first edge, each edge's target, and its index in `slopes`.
        """
        _, left, right = self.nodes
        live = np.where(owner >= 0, self.links, 0)
        leads = np.empty((live.size, 2), bool)
        leads[:, 0] = (live & tapes.BY_LEFT > 0) & self._has_row[left]
        leads[:, 1] = (live & tapes.BY_RIGHT > 0) & self._has_row[right]
        edges = np.flatnonzero(leads).astype(np.int32)
        starts, order = _grouped(self.row_of[owner[edges >> 1]], self.row_of[-1] + 1)
        edges = edges[order]
        sources, is_right = edges >> 1, edges & 1  # Node k has the edges 2 k and 2 k + 1.
        return starts, self.row_of[np.where(is_right, right[sources], left[sources])], edges


class Hessian:
    """The Hessian of a weighted sum of some of a tape's results."""

    def __init__(self, tape: Tape, results: Indices) -> None:
        self._tape, self._results = tape, results
        curves = np.where(tape.used_by(results, tape.links), tape.curves, 0)
        self._curved = {
            which: np.flatnonzero(curves & which).astype(np.int32)
            for which in (FIRST, MIXED, SECOND)
        }
        self._middle = self._assembly_of_w()
        middle = self._middle.pattern
        # G by columns, in the rows that W touches.
        owners = row_numbers(tape.indptr)
        places = np.flatnonzero(np.diff(middle.indptr)[owners]).astype(np.int32)
        starts, order = _grouped(tape.indices[places], tape.n)
        self._columns = starts, owners[places[order]], places[order]
        indptr = np.zeros(tape.n + 1, np.int32)
        shapes = (tape.indptr, tape.indices), self._columns, (middle.indptr, middle.indices)
        indices = tapes.congruence_pattern(*shapes, MAX_ENTRIES, indptr)
        _unless_too_many(indices, "The model's Hessian has")
        # The pattern is symmetric, so transposing it only sorts the indices within each row.
        in_order = row_numbers(indptr)[_grouped(indices, tape.n)[1]]
        self._pattern = Pattern(indptr, in_order, (tape.n, tape.n))

    def at(self, x: Vector, weights: Vector) -> sp.csr_array:
        tape, pattern = self._tape, self._pattern
        data = np.zeros(pattern.nnz)
        if self._middle.pattern.nnz:
            tape.differentiate_at(x)
            adjoints = np.zeros(tape.values.size)
            scatter_add(adjoints, self._results, 1.0, weights)
            tapes.spread_adjoints(tape.nodes, tape.links, tape.slopes, adjoints)
            first, mixed, second = (self._bends(which, adjoints) for which in self._curved)
            middle = self._middle.matrix(first, mixed, second, mixed)
            rows = tape.indptr, tape.indices, tape.gradients
            curvatures = middle.indptr, middle.indices, middle.data
            tapes.congruence(rows, self._columns, curvatures, pattern.indptr, pattern.indices, data)
        return pattern.matrix(data)

    def _assembly_of_w(self) -> Assembly:
        """An operator's second derivatives lie where its operands' rows of G meet."""
        tape, curved = self._tape, self._curved
        _, left, right = tape.nodes
        first, second = tape.row_of[left[curved[FIRST]]], tape.row_of[right[curved[SECOND]]]
        i, j = tape.row_of[left[curved[MIXED]]], tape.row_of[right[curved[MIXED]]]
        size = tape.indptr.size - 1
        # An extra column keeps `Assembly` from storing the whole diagonal.
        return Assembly([(first, first), (i, j), (second, second), (j, i)], (size, size + 1))

    def _bends(self, which: int, adjoints: Vector) -> Vector:
        tape, out = self._tape, np.empty(self._curved[which].size)
        tapes.bends(tape.nodes, which, self._curved[which], tape.values, tape.slopes, adjoints, out)
        return out


class TapedFunctions:
    """Each row, and then the objective, is an expression on the tape plus linear terms."""

    def __init__(
        self, tape: Tape, results: Indices, terms: tuple[Indices, Indices, Vector]
    ) -> None:
        self._tape, self._rows, self._objective = tape, results[:-1], results[-1:]
        m, n = self._rows.size, tape.n
        rows, columns, values = terms
        in_rows, in_objective = rows < m, rows == m
        self._costs = np.bincount(columns[in_objective], values[in_objective], n).astype(float)
        which, self._places = tape.entries(self._rows)
        blocks = [(rows[in_rows], columns[in_rows]), (which, tape.indices[self._places])]
        self._jacobian, self._factors = Assembly(blocks, (m, n)), values[in_rows]
        self._linear_part = self._jacobian.matrix(self._factors, np.zeros(which.size))
        self._objective_places = tape.entries(self._objective)[1]
        self.is_linear: Mask = _is_constant(tape, self._rows)
        self.has_objective = bool(self._costs.any() or not _is_constant(tape, self._objective)[0])

    def objective(self, x: Vector) -> float:
        self._tape.move_to(x)
        return float(self._tape.values[self._objective[0]] + np.einsum("i,i", self._costs, x))

    def gradient(self, x: Vector) -> Vector:
        tape, gradient, places = self._tape, self._costs.copy(), self._objective_places
        if places.size:
            tape.differentiate_at(x)
            gradient[tape.indices[places]] += tape.gradients[places]
        return gradient

    def objective_hessian(self, x: Vector) -> sp.csr_array:
        return self._objective_hessian.at(x, np.ones(1))

    def rows(self, x: Vector) -> Vector:
        self._tape.move_to(x)
        return self._tape.values.take(self._rows) + times(self._linear_part, x)

    def jacobian(self, x: Vector) -> sp.csr_array:
        self._tape.differentiate_at(x)
        return self._jacobian.matrix(self._factors, self._tape.gradients.take(self._places))

    def rows_hessian(self, x: Vector, weights: Vector) -> sp.csr_array:
        return self._rows_hessian.at(x, weights)

    def nonlinear_variables(self) -> Mask:
        tape = self._tape
        return tape.used_by(self._rows, _ALL_OPERANDS[tape.nodes[0]])[: tape.n]

    @lazy
    def _objective_hessian(self) -> Hessian:
        return Hessian(self._tape, self._objective)

    @lazy
    def _rows_hessian(self) -> Hessian:
        return Hessian(self._tape, self._rows)


def _is_constant(tape: Tape, results: Indices) -> Mask:
    return tape.nodes[0][results] == NUMBER


def _grouped(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """Return where each key's run starts in sorted order, and the stable permutation that sorts."""
    starts, order = np.zeros(count + 1, np.int32), np.empty(keys.size, np.int32)
    list_members(keys, starts, order)
    return starts, order


def _unless_too_many(indices: Any, subject: str) -> Indices:
    if not indices.size:
        raise ValueError(
            f"{subject} over {MAX_ENTRIES:,} entries. If a long sum is inside a nonlinear "
            "function, give the sum a variable and a constraint of its own."
        )
    return indices
