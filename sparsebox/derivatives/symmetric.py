"""A Hessian from differences of the gradient, whose pattern is given or found by probing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.colouring import KnownColouring
from sparsebox.derivatives.differences import Differences
from sparsebox.derivatives.estimation import MAX_PROBES, ROUNDING, CheckSchedule, unexplained_rows
from sparsebox.derivatives.sparsity import PERTURBATION, Prober, nudged
from sparsebox.sparse.matrices import operator
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.vectors import all_finite, max_abs

DENSE_UP_TO = 60  # So many gradients are cheap enough to spend on one Hessian.
DENSE_ON_REQUEST_UP_TO = 500  # Such a Hessian takes 2 MB, and milliseconds to factor.

Gradient = Callable[[Vector], Vector]


class Effort(NamedTuple):
    """The most gradients that one Hessian, and the search for its pattern, may take."""

    per_hessian: int = DENSE_UP_TO
    search: int = MAX_PROBES


class EstimatedHessian:
    """Estimates the Hessian: sparse given a pattern, else dense if small, else an operator."""

    def __init__(
        self, pattern: Pattern | None, box: Box, sizes: Sizes, known: KnownColouring | None = None
    ) -> None:
        self._known = known or KnownColouring()
        self._colouring = None if pattern is None else self._known.of(pattern, box, True)
        self._box, self._sizes = box, sizes
        self.dense_requested = False
        self._checks: CheckSchedule | None = None  # Only a detected pattern is checked.
        self._largest_slope = 0.0  # where probed; it sets the rounding in g once g has cancelled

    @property
    def is_sparse(self) -> bool:
        return self._colouring is not None

    def find_pattern(self, gradient_at: Gradient, x: Vector, effort: Effort) -> bool:
        """Probe near x, and say whether differences on the pattern found explain the gradient.

        They do not if the gradient is noisy, as in single precision.
        """
        x = nudged(self._box, x, PERTURBATION, seed=0)
        if not all_finite(gradient := gradient_at(x)):
            return False
        self._largest_slope = max_abs(gradient)
        prober = Prober(gradient_at, self._box, x, gradient)
        if prober.column_length() > effort.per_hessian:
            return False
        search = partial(prober.symmetric_search, effort.search, effort.per_hessian)
        earlier = self._known.recall((x.size, x.size), self._box, True)
        for find in (lambda: earlier.pattern if earlier else None, prober.stencil, search):
            if self._adopt(find(), effort.per_hessian):
                if self._explains(self._sparse(gradient_at, x, gradient), gradient_at, x, gradient):
                    self._checks = CheckSchedule()
                    return True
                self._colouring = None
        return False

    def at(self, gradient_at: Gradient, x: Vector, gradient: Vector) -> Matrix:
        if self._colouring is not None:
            estimate = self._checked(gradient_at, x, gradient)
            if estimate is not None:
                pattern = pattern_of(estimate)
                return pattern.matrix(0.5 * (estimate.data + estimate.data[pattern.mirror]))
        if x.size <= DENSE_UP_TO or self.dense_requested:
            matrix = self._differences(gradient_at).dense(x, gradient)
            return 0.5 * (matrix + matrix.T)
        product = self._differences(gradient_at).operator(x, gradient).matvec
        return operator((x.size, x.size), product, product)

    def _checked(self, gradient_at: Gradient, x: Vector, gradient: Vector) -> sp.csr_array | None:
        """The sparse estimate, after any repair of the pattern. None if that has grown too full."""
        estimate = self._sparse(gradient_at, x, gradient)
        explains = partial(self._explains, estimate, gradient_at, x, gradient)
        repair = partial(self._repair, gradient_at, x, gradient)
        if not (self._checks and self._checks.repairs(explains, repair)):
            return estimate
        return self._sparse(gradient_at, x, gradient) if self.is_sparse else None

    def _differences(self, gradient_at: Gradient) -> Differences:
        return Differences(gradient_at, self._box, self._sizes, screens=False)

    def _sparse(self, gradient_at: Gradient, x: Vector, gradient: Vector) -> sp.csr_array:
        assert self._colouring is not None
        estimate = self._differences(gradient_at).sparse(x, gradient, self._colouring)
        omitted, mirror = self._colouring.skipped, self._colouring.pattern.mirror
        assert mirror is not None
        estimate.data[omitted] = estimate.data[mirror[omitted]]
        return estimate

    def _explains(
        self, estimate: sp.csr_array, gradient_at: Gradient, x: Vector, gradient: Vector
    ) -> bool:
        step = self._differences(gradient_at).random_step(x)
        noise = ROUNDING * max(self._largest_slope, max_abs(gradient))
        wrong = unexplained_rows(estimate, x, step, gradient_at(x + step) - gradient, noise)
        return not wrong[~self._box.fixed].any()

    def _repair(self, gradient_at: Gradient, x: Vector, gradient: Vector) -> bool:
        """Add the entries that probing at x finds; False if none is new, as after a kink."""
        assert self._colouring is not None
        known, effort = self._colouring.pattern, Effort()
        prober = Prober(gradient_at, self._box, x, gradient)
        if (found := prober.symmetric_search(effort.search, effort.per_hessian)) is not None:
            found = Pattern.from_blocks([(p.rows, p.indices) for p in (known, found)], known.shape)
            if found.nnz == known.nnz:
                return False
        self._adopt(found, effort.per_hessian)
        return True

    def _adopt(self, pattern: Pattern | None, most_colours: int) -> bool:
        self._colouring = None
        if pattern is not None:
            colouring = self._known.of(symmetrised(pattern), self._box, skips_border=True)
            self._colouring = colouring if len(colouring.groups) <= most_colours else None
        return self.is_sparse


def symmetrised(pattern: Pattern) -> Pattern:
    if pattern.is_symmetric:
        return pattern
    entries = pattern.rows, pattern.indices
    return Pattern.from_blocks([entries, entries[::-1]], pattern.shape)
