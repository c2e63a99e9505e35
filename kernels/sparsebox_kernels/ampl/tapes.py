"""Values and sparse derivatives of a tape of expressions.

Node k applies `ops[k]` to the earlier nodes `left[k]` and `right[k]`; the n variables come first. A
node's *adjoint* is the derivative of a weighted sum of the results with respect to that node.

The sparse matrix G holds gradients with respect to the variables. A node has a row in G if it is a
variable, a result, used more than once, or an operand in which an operator is nonlinear. Any other
node, such as a term of a long sum, needs no row: it contributes to the row of its *owner*, the
nearest node above it that has one. The Hessian of the weighted sum is

    H = G^T W G,

where W holds the second derivatives of each operator with respect to its operands, multiplied by
the adjoint of its node.
"""

import numpy as np

from ..interpreted import interpreted_at_first
from ..jit import Flags, Indices, Mask, Vector, kernel, unsigned
from .operators import (
    CURVATURE,
    DIVIDE,
    FIRST,
    LESS,
    MAX,
    MIN,
    MINUS,
    MIXED,
    NOT,
    NUMBER,
    OPERANDS,
    OR,
    PLUS,
    POWER,
    SECOND,
    TIMES,
    UNLESS,
    WHEN,
    bend_of,
    exponent_slope,
    slopes_of,
    value_of,
)

Nodes = tuple[Flags, Indices, Indices]  # (ops, left, right). With one operand, right equals left.
BY_LEFT, BY_RIGHT = 1, 2  # Flags in `links`: the operands that a node is differentiated by.


@kernel
def evaluate(nodes: Nodes, first: int, end: int, values: Vector) -> None:
    """Evaluate nodes `first` to `end - 1`. `values` holds the constants and the earlier nodes."""
    ops, left, right = nodes
    for k in range(unsigned(first), unsigned(end)):
        op = ops[k]
        if op == NUMBER:
            continue
        a, b = values[unsigned(left[k])], values[unsigned(right[k])]
        if op == TIMES:
            values[k] = a * b
        elif op <= MINUS:
            values[k] = a + b if op == PLUS else a - b
        else:
            values[k] = a / b if op == DIVIDE else value_of(op, a, b)


@interpreted_at_first
@kernel
def classify(nodes: Nodes, n: int, values: Vector, links: Flags, curves: Flags) -> None:
    """Flag each node's first derivatives that can be nonzero in `links`, its second in `curves`."""
    ops, left, right = nodes
    fixed = np.zeros(ops.size, np.bool_)
    for k in range(n, ops.size):
        op, a, b = ops[k], left[k], right[k]
        fixed[k] = op == NUMBER or (fixed[a] and fixed[b])
        if fixed[k] or OR <= op <= NOT:
            continue
        by_left = not fixed[a]
        by_right = not (fixed[b] or OPERANDS[op] == 1 or op in (WHEN, UNLESS))
        links[k] = BY_LEFT * by_left + BY_RIGHT * by_right
        nonlinear = by_left and not (op == POWER and fixed[b] and values[b] in (0.0, 1.0))
        varying = FIRST * nonlinear + MIXED * (by_left and by_right) + SECOND * by_right
        curves[k] = CURVATURE[op] & varying


@interpreted_at_first
@kernel
def find_owners(nodes: Nodes, links: Flags, curves: Flags, has_row: Mask, owner: Indices) -> None:
    """Extend `has_row` from the variables and results, and fill `owner`. Unused nodes keep -1."""
    _, left, right = nodes
    for k in range(links.size - 1, -1, -1):
        if has_row[k]:
            owner[k] = k
        if owner[k] < 0:
            continue
        for side, child, curve in ((BY_LEFT, left[k], FIRST), (BY_RIGHT, right[k], SECOND)):
            if links[k] & side:
                has_row[child] |= owner[child] >= 0 or curves[k] & (curve | MIXED) != 0
                owner[child] = owner[k]


@interpreted_at_first
@kernel
def gradient_pattern(
    n: int, starts: Indices, sources: Indices, limit: int, indptr: Indices
) -> Indices:
    """Fill `indptr` and return the column indices of G; an empty array if they outgrow `limit`.

    The pattern of row r is the union of the earlier rows `sources[starts[r]:starts[r + 1]]`.
    """
    indices, seen, end = np.empty(n + 2 * sources.size, np.int32), np.full(n, -1, np.int32), n
    for j in range(n):
        indices[j], indptr[j + 1] = j, j + 1
    for row in range(n, indptr.size - 1):
        for q in range(starts[row], starts[row + 1]):
            first, last = indptr[sources[q]], indptr[sources[q] + 1]
            if end + last - first > indices.size:
                if end + last - first > limit:
                    return indices[:0]
                indices = np.concatenate((indices, np.empty(indices.size, np.int32)))
            for k in range(first, last):
                if seen[indices[k]] != row:
                    seen[indices[k]], indices[end], end = row, indices[k], end + 1
        indptr[row + 1] = end
    return indices[:end]


@kernel
def differentiate(
    nodes: Nodes,
    links: Flags,
    has_row: Mask,
    n: int,
    values: Vector,
    slopes: Vector,
    local: Vector,
    taken: Flags,
) -> None:
    """Compute the partial derivatives of every node in one reverse sweep.

    `slopes[2 k]` and `slopes[2 k + 1]` get those of node k by its operands, and `local[k]` that of
    its owner by node k. `taken` gets the links that matter at this point, since the others may lead
    to NaN. Along a taken link, zero times infinity stays NaN: the true derivative is unknown.
    """
    ops, left, right = nodes
    # A loop, since Numba takes seconds to compile the error message of a slice assignment.
    for node in range(links.size):
        taken[node] = links[node]
    for node in range(ops.size - 1, n - 1, -1):
        k = unsigned(node)
        if not links[k]:
            continue
        op, a, b = ops[k], unsigned(left[k]), unsigned(right[k])
        if op <= MINUS:
            by_a, by_b = 1.0, 1.0 if op == PLUS else -1.0
        else:
            by_a, by_b = slopes_of(op, values[a], values[b], values[k])
            if op == POWER and links[k] & BY_RIGHT:
                by_b = exponent_slope(values[a], values[k])
            if by_a == 0 and _cuts_off(op, right[k] >= n and not links[b], values[b]):
                taken[k] &= BY_RIGHT
            if by_b == 0 and _cuts_off(op, left[k] >= n and not links[a], values[a]):
                taken[k] &= BY_LEFT
        slopes[2 * node], slopes[2 * node + 1] = by_a, by_b
        if links[k] & BY_LEFT and not has_row[a]:
            local[a] = local[k] * by_a
            taken[a] *= taken[k] & BY_LEFT != 0
        if links[k] & BY_RIGHT and not has_row[b]:
            local[b] = local[k] * by_b
            taken[b] *= taken[k] & BY_RIGHT != 0


@kernel
def _cuts_off(op: int, other_is_constant: bool, other: float) -> bool:
    """Whether a zero slope means that the operand has no effect nearby."""
    return op in (WHEN, UNLESS, MIN, MAX, LESS) or (other_is_constant and other == 0)


@kernel
def gradients(
    n: int,
    starts: Indices,
    sources: Indices,
    edges: Indices,
    slopes: Vector,
    local: Vector,
    taken: Flags,
    indptr: Indices,
    indices: Indices,
    data: Vector,
) -> None:
    """Compute G below its n rows of the identity. Each of `edges` is an index into `slopes`."""
    work, one = np.zeros(n), unsigned(1)
    for row in range(unsigned(n), unsigned(indptr.size - 1)):
        for q in range(unsigned(starts[row]), unsigned(starts[row + one])):
            edge, source = unsigned(edges[q]), unsigned(sources[q])
            if not taken[edge >> one] & (BY_RIGHT if edge & one else BY_LEFT):
                continue
            factor = local[edge >> one] * slopes[edge]
            if source < unsigned(n):
                work[source] += factor
            else:
                for k in range(unsigned(indptr[source]), unsigned(indptr[source + one])):
                    work[unsigned(indices[k])] += factor * data[k]
        for k in range(unsigned(indptr[row]), unsigned(indptr[row + one])):
            data[k], work[unsigned(indices[k])] = work[unsigned(indices[k])], 0.0


@kernel
def spread_adjoints(nodes: Nodes, links: Flags, slopes: Vector, adjoints: Vector) -> None:
    """Compute the adjoint of every node. On entry `adjoints` holds the results' weights."""
    _, left, right = nodes
    for k in range(links.size - 1, -1, -1):
        adjoint = adjoints[unsigned(k)]
        if adjoint != 0:
            if links[unsigned(k)] & BY_LEFT:
                adjoints[unsigned(left[k])] += adjoint * slopes[2 * k]
            if links[unsigned(k)] & BY_RIGHT:
                adjoints[unsigned(right[k])] += adjoint * slopes[2 * k + 1]


@interpreted_at_first
@kernel
def mark_used(nodes: Nodes, links: Flags, used: Mask) -> None:
    """Also mark in `used` every node that a marked node depends on through its links."""
    _, left, right = nodes
    for k in range(links.size - 1, -1, -1):
        if used[k]:
            used[left[k]] |= links[k] & BY_LEFT != 0
            used[right[k]] |= links[k] & BY_RIGHT != 0


@kernel
def bends(
    nodes: Nodes,
    which: int,
    curved: Indices,
    values: Vector,
    slopes: Vector,
    adjoints: Vector,
    out: Vector,
) -> None:
    """Compute the second derivative `which` of each `curved` node, times its adjoint."""
    ops, left, right = nodes
    for q in range(curved.size):
        k, out[q] = curved[q], 0.0
        if adjoints[k]:
            a, b = values[left[k]], values[right[k]]
            out[q] = adjoints[k] * bend_of(ops[k], which, a, b, values[k], slopes[2 * k])


@kernel
def congruence(
    rows: tuple[Indices, Indices, Vector],
    columns: tuple[Indices, Indices, Indices],
    middle: tuple[Indices, Indices, Vector],
    indptr: Indices,
    indices: Indices,
    out: Vector,
) -> None:
    """Compute the values of G^T W G in the known CSR pattern (`indptr`, `indices`).

    `rows` is G and `middle` is W, both in CSR form. `columns` lists G by column: the column starts,
    the row of each entry, and its position in G's values.
    """
    (g_starts, g_columns, g), (w_starts, w_columns, w) = rows, middle
    starts, owners, places = columns
    work, one = np.zeros(indptr.size - 1), unsigned(1)
    for j in range(unsigned(work.size)):
        for q in range(unsigned(starts[j]), unsigned(starts[j + one])):
            a, slope = unsigned(owners[q]), g[unsigned(places[q])]
            for p in range(unsigned(w_starts[a]), unsigned(w_starts[a + one])):
                if w[p] != 0:
                    b, factor = unsigned(w_columns[p]), slope * w[p]
                    for k in range(unsigned(g_starts[b]), unsigned(g_starts[b + one])):
                        work[unsigned(g_columns[k])] += factor * g[k]
        for k in range(unsigned(indptr[j]), unsigned(indptr[j + one])):
            out[k], work[unsigned(indices[k])] = work[unsigned(indices[k])], 0.0


@interpreted_at_first
@kernel
def congruence_pattern(
    rows: tuple[Indices, Indices],
    columns: tuple[Indices, Indices, Indices],
    middle: tuple[Indices, Indices],
    limit: int,
    indptr: Indices,
) -> Indices:
    """As `gradient_pattern`, for G^T W G. The rows are unsorted, and include the diagonal."""
    (g_starts, g_columns), (starts, owners, _), (w_starts, w_columns) = rows, columns, middle
    n = indptr.size - 1
    indices, seen, end = np.empty(4 * n, np.int32), np.full(n, -1, np.int32), 0
    joined = np.full(g_starts.size, -1, np.int32)
    for j in range(n):
        if end + n > indices.size:
            if end > limit:
                return indices[:0]
            indices = np.concatenate((indices, np.empty(indices.size, np.int32)))
        indices[end], seen[j], end = j, j, end + 1
        for q in range(starts[j], starts[j + 1]):
            for p in range(w_starts[owners[q]], w_starts[owners[q] + 1]):
                b = w_columns[p]
                for k in range(g_starts[b], g_starts[b + 1] if joined[b] != j else 0):
                    if seen[g_columns[k]] != j:
                        seen[g_columns[k]], indices[end], end = j, g_columns[k], end + 1
                joined[b] = j
        indptr[j + 1] = end
    return indices[:end]
