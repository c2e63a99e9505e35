"""A Jacobian from differences, in the best form that its size and sparsity allow."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.schedule import finished
from sparsebox.core.types import EPS, Mask, Matrix, Vector
from sparsebox.derivatives.colouring import Colouring, KnownColouring
from sparsebox.derivatives.differences import Differences
from sparsebox.derivatives.sparsity import MAX_PER_ROW, PERTURBATION, Prober, Search, nudged
from sparsebox.sparse.matrices import Completed, operator, term_sizes
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.vectors import all_finite

_MIN_VARIABLES_TO_DETECT = 100  # With fewer, a dense estimate costs less than the search.
_MAX_DENSE_ENTRIES = 4_000_000  # 32 MB
MAX_PROBES = 2000  # A search may take as many evaluations as the largest square dense estimate.
_CHECK_INTERVAL_GROWTH = 4  # A kink or noise fails check after check, and each costs a search.
_AGREEMENT = 1e-3  # Along a short step p, curvature may explain this share of |J| |p|.
ROUNDING = 100 * EPS  # Rounding may explain this share of |F| + |J| |x|.


class CheckSchedule:
    """When to check a detected pattern: at every estimate, but less often after false alarms.

    The checks never end, since a moving front can bring new entries at any step.
    """

    def __init__(self) -> None:
        self._wait, self._interval = 0, 1

    def repairs(self, explains: Callable[[], bool], repair: Callable[[], bool]) -> bool:
        """Count one estimate, check it if that is due, and say whether the pattern has changed."""
        self._wait -= 1
        if self._wait > 0:
            return False
        if explains():
            self._interval = max(1, self._interval // 2)
            return False
        if repair():
            self._interval = 1
            return True
        self._wait, self._interval = self._interval, _CHECK_INTERVAL_GROWTH * self._interval
        return False


class EstimatedJacobian:
    """Estimates J: sparse if a pattern is given or found, else dense if small, else an operator.

    A dense row takes n differences. So if `completes` is true and J is large and square, a few such
    rows are left to directional differences, and the estimate is a `Completed` operator.
    """

    def __init__(
        self,
        evaluate: Callable[[Vector], Vector],
        differences: Differences,
        box: Box,
        given: Pattern | None,
        note: Callable[[str], None],
        completes: bool = False,
        known: KnownColouring | None = None,
    ) -> None:
        self._evaluate, self.differences, self._box = evaluate, differences, box
        self._note = note
        self._completes = completes and box.size**2 > _MAX_DENSE_ENTRIES
        self._known = known or KnownColouring()
        self.colouring = None if given is None else self._known.of(given, box, self._completes)
        self._searched = given is not None or box.size < _MIN_VARIABLES_TO_DETECT
        self._guessed = False
        self._pending: Prober | None = None  # of a search that has not ended
        self._checks = CheckSchedule() if given is None else None  # A given pattern is trusted.

    def postpone(self, x: Vector, f: Vector) -> bool:
        """Guess the pattern. If that fails, return True, and give operators until `search` ends."""
        if not (self._searched or self._pending):
            # An earlier solve's pattern is checked, and repaired, like any that was detected.
            self.colouring = self._known.recall((f.size, x.size), self._box, self._completes)
            self._searched = self.colouring is not None
        if not (self._searched or self._pending):
            self._pending = self._prober(x, f)
            if (guess := self._pending.stencil()) is not None:
                self._searched, self._guessed, self._pending = True, True, None
                self._adopt(guess, "guessed from a stencil")
        return not self._searched

    @property
    def looks_dense(self) -> bool:
        return self._pending is not None and self._pending.has_long_column

    def search(self, x: Vector, f: Vector) -> Search[None]:
        """Search for the pattern, unless a typical column is too long for that to succeed."""
        if self.postpone(x, f) and (prober := self._pending):
            is_hopeless = prober.has_long_column and prober.column_length() > 2 * MAX_PER_ROW
            found = None if is_hopeless else (yield from self._search(prober, guess_symmetry=True))
            self._searched, self._pending = True, None
            self._adopt(found, "found")

    def at(self, x: Vector, f: Vector) -> Matrix:
        if self._pending:
            return self.differences.operator(x, f)
        finished(self.search(x, f))
        if self.colouring is not None:
            jacobian = self.differences.sparse(x, f, self.colouring, guesses=True)
            explains, repair = partial(self._explains, jacobian, x, f), partial(self._repair, x, f)
            if not (self._checks and self._checks.repairs(explains, repair)):
                return self._completed(jacobian, x, f)
        if self.colouring is not None:  # It has been repaired.
            jacobian = self.differences.sparse(x, f, self.colouring, guesses=True)
            return self._completed(jacobian, x, f)
        if f.size * x.size <= _MAX_DENSE_ENTRIES:
            return self.differences.dense(x, f)
        return self.differences.operator(x, f)

    def _completed(self, stand_in: sp.csr_array, x: Vector, f: Vector) -> Matrix:
        assert self.colouring is not None
        if not self.colouring.skipped.size:
            return stand_in
        pattern, whole = self.colouring.pattern, self.differences.operator(x, f)
        rows = np.flatnonzero(np.bincount(pattern.rows[self.colouring.skipped]))
        in_full = cache(lambda: self.differences.sparse(x, f, Colouring(pattern, self._box)))

        def product(v: Vector) -> Vector:
            image = stand_in @ v
            image[rows] = (whole @ v)[rows]
            return image

        # A user who gave the pattern can count on the transpose, at the price of n differences.
        transposed = whole.rmatvec if self._checks else lambda v: in_full().T @ v
        return Completed(operator(stand_in.shape, product, transposed), stand_in)

    def _adopt(self, pattern: Pattern | None, how: str) -> None:
        if pattern is None:
            self.colouring = None
            self._note("no sparsity found: the Jacobian is taken as dense")
        else:
            self.colouring = self._known.of(pattern, self._box, self._completes)
            entries, groups = self.colouring.pattern.nnz, len(self.colouring.groups)
            self._note(f"sparsity {how}: {entries} entries, {groups} differences per Jacobian")

    def _prober(self, x: Vector, f: Vector) -> Prober:
        """Probe near x, since at a special point such as zero some derivatives vanish."""
        near = nudged(self._box, x, PERTURBATION, seed=0)
        if all_finite(value := self._evaluate(near)):
            x, f = near, value
        return Prober(self._evaluate, self._box, x, f)

    def _search(self, prober: Prober, guess_symmetry: bool = False) -> Search[Pattern | None]:
        return prober.search(min(self._box.size, MAX_PROBES), guess_symmetry, self._completes)

    def _explains(self, jacobian: sp.csr_array, x: Vector, f: Vector) -> bool:
        step = self.differences.random_step(x)
        change = self._evaluate(x + step) - f
        return not unexplained_rows(jacobian, x, step, change, ROUNDING * np.abs(f)).any()

    def _repair(self, x: Vector, f: Vector) -> bool:
        """Search again, and extend the pattern or replace a guess. False if no entry is new."""
        assert self.colouring is not None
        known, found = self.colouring.pattern, finished(self._search(self._prober(x, f)))
        if found is not None:
            union = Pattern.from_blocks([(p.rows, p.indices) for p in (known, found)], known.shape)
            if union.nnz == known.nnz:
                return False
            found = found if self._guessed else union
        self._adopt(found, "found, in place of the guess" if self._guessed else "extended")
        self._guessed = False
        return True


def unexplained_rows(
    estimate: sp.csr_array, x: Vector, step: Vector, change: Vector, noise: Vector | float
) -> Mask:
    """The rows whose `change` over a short random step shows that entries are missing.

    A row that is not finite shows nothing.
    """
    doubt = term_sizes(estimate, _AGREEMENT * np.abs(step) + ROUNDING * np.abs(x))
    return np.abs(change - estimate @ step) > doubt + noise
