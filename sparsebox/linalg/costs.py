"""The one model of cost by which linear solvers are compared.

Costs are counts, so that equal input gives equal output. The unit of *work* is one stored entry in
a sparse product, which takes about a nanosecond. The rates were fitted on meshes and networks, and
hold within a factor of about two.
"""

from typing import NamedTuple

from sparsebox.sparse.patterns import Pattern

# A factorisation below this, a few milliseconds, is not raced: an iteration would be less exact,
# and would not repay compiling it.
SMALL_WORK = 4e6
CALL_WORK = 3e3  # One call of a kernel from Python, with the arrays that it needs.
TOP_SPEED = 5e9  # No machine is expected to do more work in a second.


class Cost(NamedTuple):
    set_up: float  # once for each pattern
    matrix: float  # for each matrix
    solve: float  # for each right side


class Rates(NamedTuple):
    """The work of a factorisation, for each of its rows, stored entries and operations."""

    row: float
    entry: float
    operation: float
    set_up: float = 0.0  # the symbolic part, as a multiple of the work for rows and entries

    def cost(self, rows: int, entries: float, operations: float) -> Cost:
        passes = self.row * rows + self.entry * entries
        solve = self.row * rows / 5 + 3 * entries
        return Cost(self.set_up * passes, passes + self.operation * operations, solve)


DENSE = Rates(row=0, entry=3, operation=1 / 30)
BAND = Rates(row=20, entry=1, operation=1 / 2)
SIMPLICIAL = Rates(row=150, entry=3, operation=1 / 4, set_up=1.5)
SUPERNODAL = Rates(row=400, entry=4, operation=1 / 40, set_up=4)


def dense(n: int) -> Cost:
    return DENSE.cost(n, n * n, n**3 / 1.5)


def band(n: int, lower: int, upper: int) -> Cost:
    return BAND.cost(n, n * (1.0 + lower + upper), n * (1.0 + lower) * (1 + upper))


def unordered(rows: int, entries: float) -> Cost:
    """A hopeful guess for a sparse factor: its set-up is the ordering, which tells the truth."""
    return Cost(800.0 * rows + 45 * entries, 200.0 * rows + 30 * entries, 10 * entries)


def before_analysis(pattern: Pattern) -> Cost:
    """What factoring may cost, as far as a glance at the pattern tells."""
    n = pattern.shape[0]
    return min(unordered(n, pattern.nnz), band(n, *pattern.bandwidths), dense(n), key=sum)
