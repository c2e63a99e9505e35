"""A user's objective with its derivatives, counted and checked."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.arrays import flattened, real_array, real_vector, unmasked
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import GIVE_DERIVATIVES
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.differences import ComplexSteps, Differences
from sparsebox.derivatives.symmetric import Effort
from sparsebox.inputs.function import (
    as_arguments,
    check_callable,
    check_jac,
    complex_result,
    silenced,
    split_pair,
)
from sparsebox.inputs.hessians import HessianSource


class Objective:
    has_root = False  # whether the Hessian is `hessian` plus R^T R, with R from `hessian_root`

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        hessians: tuple[Any, Any, Any],
        args: Any,
        box: Box,
        sizes: Sizes,
        monitor: Monitor,
    ) -> None:
        """`hessians` holds the user's `hess`, `hessp` and `hess_sparsity`."""
        check_callable("fun", fun)
        self.differenced = not check_jac("jac", jac)
        self._fun, self._jac, self._args = fun, jac, as_arguments(args)
        self._sizes, self._monitor = sizes, monitor
        self.pool = ThreadPool(box.size)
        self._lent = np.empty(box.size)
        self._differences: Differences | None = None
        if self.differenced:  # Only central differences are exact enough for the test of success.
            monitor.report.stall_advice = GIVE_DERIVATIVES
            quietly = partial(self._as_vector, quiet=True)
            self._differences = Differences(self._as_vector, box, sizes, True, quietly=quietly)
        if isinstance(jac, str) and jac == "cs":
            self._differences = ComplexSteps(self._complex_value, box, sizes)
        self.exact_gradient = self._differences is None or not self._differences.central
        self.second = HessianSource(*hessians, self._args, self.gradient_at, box, sizes, monitor)

    def value(self, x: Vector) -> tuple[float, Vector | None]:
        """Return f(x), and the gradient if `fun` returns it too (valid until the next call)."""
        return self._value_of(self._fun, x)

    def _value_of(self, fun: Callable[..., Any], x: Vector) -> tuple[float, Vector | None]:
        self._monitor.count_evaluation()
        returned = self._monitor.call(fun, self._lend(x), *self._args)
        gradient = None
        if self._jac is True:
            returned, gradient = split_pair(returned, "fun")
            self._monitor.njev += 1
            gradient = self._read_gradient(gradient, "The gradient")
        if isinstance(returned, float):
            return float(returned), gradient
        value = real_array(unmasked(returned), "fun(x)")
        if value.size != 1:
            raise ValueError(
                f"fun(x) must be a single number, but it has shape {value.shape}. "
                "For a vector of residuals, use least_squares."
            )
        return value.item(), gradient

    def gradient(self, x: Vector, value: float) -> Vector:
        """Return the gradient when `fun` does not. The array is valid until the next call."""
        self._monitor.njev += 1
        if self._differences is not None:
            return self._differences.dense(x, np.array([value]))[0]
        returned = self._monitor.call(self._jac, self._lend(x), *self._args)
        return self._read_gradient(returned, "jac(x)")

    def gradient_at(self, x: Vector) -> Vector:
        """The gradient alone, in a new array."""
        value, gradient = (0.0, None) if callable(self._jac) else self.value(x)
        return (self.gradient(x, value) if gradient is None else gradient).copy()

    def hessian(self, x: Vector, gradient: Vector) -> Matrix:
        self._monitor.nhev += 1
        return self.second.at(x, gradient)

    def hessian_root(self, x: Vector) -> sp.csr_array:
        raise NotImplementedError

    def find_hessian_pattern(self, x: Vector, effort: Effort) -> bool:
        """Differences of a gradient that is itself made of differences would be mostly noise."""
        return self.exact_gradient and self.second.find_pattern(x, effort)

    def _read_gradient(self, given: Any, name: str) -> Vector:
        vector = flattened(unmasked(given), self._sizes.grid)
        return real_vector(vector, name, self._lent.size, copy=False)

    def _lend(self, x: Vector) -> Vector:
        """A copy of x for the user, in the same array as last time unless the user kept that."""
        kept = sys.getrefcount(self._lent) > 2  # Our attribute and this argument are two.
        if kept or not self._lent.flags.writeable or self._lent.ndim != 1:
            self._lent = np.empty(x.size)
        if len(self.pool.parts) == 1:
            self._lent[:] = x
        else:
            self.pool.run(lambda k: np.copyto(self._lent[k], x[k]))
        return self._sizes.shaped(self._lent)

    def _complex_value(self, x: Any) -> Any:
        self._monitor.count_evaluation()
        return complex_result(self._monitor.call(self._fun, self._sizes.shaped(x), *self._args))

    def _as_vector(self, x: Vector, quiet: bool = False) -> Vector:
        return np.array([self._value_of(silenced(self._fun) if quiet else self._fun, x)[0]])


@contextmanager
def released(objective: Objective, *owners: object) -> Iterator[None]:
    """On leaving, stop the objective's threads, and empty it and the `owners`.

    They form reference cycles, whose arrays would wait many solves for a full garbage collection.
    """
    try:
        yield
    finally:
        objective.pool.close()
        for owner in (objective, *owners):
            vars(owner).clear()
