"""The thresholds that several methods share."""

from sparsebox.core.types import EPS

ARMIJO = 1e-4  # The usual c1 of sufficient decrease (Nocedal and Wright, 3.1).

SUM_ROUNDING = 1e-14  # A sum's error over the size of its terms: 45 eps, as each has its own.
ROUNDING = 4 * SUM_ROUNDING  # For terms found by random moves of x, which underestimate them.
MERIT_ROUNDING = 10 * EPS  # A merit may rise by this share (Waechter and Biegler 2006, 3.10).

FRACTION_TO_BOUNDARY = 0.99  # The usual tau of interior methods (Waechter and Biegler 2006, (8)).
BOUND_PUSH = 1e-2  # Waechter and Biegler's relative distance from a start to its bounds.
BOUND_PUSHES = BOUND_PUSH, 1e-6, 1e-10, 1e-14  # f may be finite only nearer to the given start.

MAX_POWER_BASE = 1e100  # Its cube is still finite.
CACHED_ENTRIES = 400_000  # A basis with so many entries, 3 MB, stays in the processor's cache.
