"""Calls of imported functions on a tape.

A call f(a) is replaced by its own Taylor polynomial about the current arguments c,

    f(c) + sum_i g_i (a_i - c_i) + sum_{i <= j} h_ij (a_i - c_i) (a_j - c_j),

whose numbers f(c), c, g and h are refreshed at each x. There it has the value, the gradient and
the Hessian of f, so the tape differentiates it like any other expression.
"""

from functools import cache

import numpy as np

from sparsebox.ampl.libraries import Application, ImportedFunction
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox_kernels.ampl.operators import CALL, MINUS, NUMBER, PLUS, STRING, TIMES, VARIABLE
from sparsebox_kernels.ampl.tapes import Nodes, classify


class Call:
    """One call of an imported function. Its nodes begin at `first` with f(c), c, g and h."""

    def __init__(
        self, application: Application, first: int, reals: Indices, varying: Indices
    ) -> None:
        """`reals` lists the real arguments' nodes, and `varying` indexes the non-constant ones."""
        self._application, self.first = application, first
        self._reals, self._varying = reals, varying
        k = varying.size
        i, j = (varying[side] for side in np.triu_indices(k))
        self._pairs = i + j * (j + 1) // 2  # in AMPL's upper triangle, stored by columns
        self._shares = np.where(i == j, 0.5, 1.0)
        self._centre = slice(first + 1, first + 1 + k)
        self._slopes = slice(self._centre.stop, self._centre.stop + k)
        self._curvatures = slice(self._slopes.stop, self._slopes.stop + i.size)

    def evaluate(self, values: Vector) -> None:
        reals = values.take(self._reals)
        values[self.first] = self._application.value(reals)
        values[self._centre] = reals.take(self._varying)
        # An infinite g or h left from the last point, times a - c = 0, would make the value NaN.
        values[self._slopes.start : self._curvatures.stop] = 0.0

    def differentiate(self, values: Vector) -> None:
        if self._varying.size:
            self._application.differentiate(values.take(self._reals))
            values[self._slopes] = self._application.gradient.take(self._varying)
            # A non-finite h would make the gradient NaN too, and zero affects only the steps.
            curvatures = self._shares * self._application.hessian.take(self._pairs)
            values[self._curvatures] = np.where(np.isfinite(curvatures), curvatures, 0.0)


def expand_calls(
    nodes: Nodes, values: Vector, results: Indices, functions: list[ImportedFunction], file: bytes
) -> tuple[Nodes, Vector, Indices, list[Call]]:
    """Make each CALL node a polynomial. Return the new nodes, values and results, and the calls."""
    ops, left, right = nodes
    arguments = {node: _arguments(nodes, node) for node in np.flatnonzero(ops == CALL).tolist()}
    reals = {node: given[ops[given] != STRING] for node, given in arguments.items()}
    varies, lengths = _varies(nodes, values), np.ones(ops.size, np.int32)
    for node, given in reals.items():
        lengths[node] = len(_polynomial(np.count_nonzero(varies[given])))
    # Each old node becomes a run of new ones. `place` is the last of them, which has its value.
    place = np.cumsum(lengths, dtype=np.int32) - np.int32(1)
    table, numbers = np.zeros((place[-1] + 1, 3), np.int32), np.full(place[-1] + 1, np.nan)
    table[:, 0] = NUMBER
    ordinary = ops < CALL
    table[place[ordinary]] = np.c_[ops[ordinary], place[left[ordinary]], place[right[ordinary]]]
    numbers[place[ordinary]] = values[ordinary]
    calls = []
    for node, given in arguments.items():
        varying, first = np.flatnonzero(varies[reals[node]]), place[node] - lengths[node] + 1
        polynomial, own = _polynomial(varying.size), np.arange(first, place[node] + 1)
        table[own, 0] = polynomial[:, 0]
        table[own, 1:] = np.append(own, place[reals[node][varying]])[polynomial[:, 1:]]
        strings = [file[left[k] : right[k]] if ops[k] == STRING else None for k in given]
        application = Application(functions[right[node]], strings, ~varies[reals[node]])
        calls.append(Call(application, int(first), place[reals[node]], varying))
    expanded = table[:, 0].astype(np.uint8), table[:, 1].copy(), table[:, 2].copy()
    return expanded, numbers, place[results], calls


def _varies(nodes: Nodes, values: Vector) -> Mask:
    """Mark the nodes that depend on a variable, by classifying a copy of the tape made of sums."""
    ops, left, right = nodes
    is_variable = ops == VARIABLE
    is_leaf = (ops == NUMBER) | (ops == STRING) | ((ops == CALL) & (left < 0))
    operands = np.where(left < 0, right, left), np.where(ops == CALL, left, right)
    sums = np.where(is_leaf, NUMBER, PLUS).astype(np.uint8), *operands
    links, curves = np.zeros((2, ops.size), np.uint8)
    classify(sums, int(is_variable.sum()), values, links, curves)
    return is_variable | (links > 0)


def _arguments(nodes: Nodes, call: int) -> Indices:
    _, left, right = nodes
    found, link = [], left[call]
    while link >= 0:
        found.append(right[link])
        link = left[link]
    return np.array(found[::-1], np.int32)


@cache
def _polynomial(k: int) -> Indices:
    """Return the operator and operands of each node of the polynomial in k arguments.

    An operand that is argument i has the negative index i - k.
    """
    pairs = list(zip(*np.triu_indices(k), strict=True))
    rows = [(NUMBER, 0, 0)] * (1 + 2 * k + len(pairs))

    def add(op: int, a: int, b: int) -> int:
        rows.append((op, a, b))
        return len(rows) - 1

    moves = [add(MINUS, i - k, 1 + i) for i in range(k)]
    factors = moves + [add(TIMES, moves[i], moves[j]) for i, j in pairs]
    total = 0  # the node of f(c)
    for coefficient, factor in enumerate(factors, 1 + k):
        total = add(PLUS, total, add(TIMES, coefficient, factor))
    return np.array(rows, np.int32)
