"""A user's vector function with its Jacobian, counted and checked."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from sparsebox.core.arrays import flattened, is_grid, real_vector, unmasked
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import check_choice
from sparsebox.core.sizes import Sizes, positive_vector
from sparsebox.core.status import GIVE_DERIVATIVES
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.colouring import KnownColouring
from sparsebox.derivatives.differences import ComplexSteps, Differences, read_sparsity
from sparsebox.derivatives.estimation import EstimatedJacobian
from sparsebox.inputs.reader import MatrixReader

SCHEMES = ("2-point", "3-point", "cs")  # SciPy's forward, central and complex differences


class Function(Protocol):
    def value(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector, f: Vector) -> Matrix: ...


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}.")


def check_jac(name: str, jac: Any) -> bool:
    """Whether the user supplies the derivative."""
    if isinstance(jac, str):
        check_choice(name, jac, SCHEMES)
    elif not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(
            f"{name} must be callable, True or None, not {type(jac).__name__}. "
            "For a constant A, pass lambda x: A."
        )
    return jac is True or callable(jac)


def check_functions(fun: Any, jac: Any) -> None:
    check_callable("fun", fun)
    if not (isinstance(jac, str) and jac == "jax"):
        check_jac("jac", jac)


def accurate(jac: Any) -> Any:
    """Replace forward differences, too inexact for the test of success, by central ones."""
    forward = jac is None or jac is False or (isinstance(jac, str) and jac == "2-point")
    return "3-point" if forward else jac


def silenced(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` without NumPy's warnings, for probes far from any iterate."""
    return np.errstate(all="ignore")(fun)


def complex_result(returned: Any) -> Any:
    return np.array(returned, complex).reshape(-1)


def as_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def spread_arguments(fun: Any, args: Any) -> Any:
    """Unpack a list or array `args` as SciPy does, unless `fun` takes it as one argument."""
    if isinstance(args, list) and (accepts(fun, len(args)) or not accepts(fun, 1)):
        return tuple(args)
    if isinstance(args, np.ndarray) and args.ndim and not accepts(fun, 1):
        return tuple(args)
    return args


def accepts(fun: Any, extra: int) -> bool:
    """Whether `fun` accepts x and `extra` more arguments; True if its signature is unknown."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(1 + extra))
    except TypeError:
        return False
    return True


def split_pair(returned: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"With jac=True, {name} must return a pair: its value and its derivative.")
    return returned[0], returned[1]


class VectorFunction:
    """F and its Jacobian. The user gets a copy of x, and what comes back is copied too."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        sparsity: Any,
        args: Any,
        box: Box,
        sizes: Sizes,
        monitor: Monitor,
        *,
        size: int | None = None,
        owner: str = "",
        relative_step: Any = None,
        is_system: bool = False,
    ) -> None:
        """`owner` prefixes names in errors, as in "constraints[0].".

        Only the problem's main function, which has no owner, adds to the counts. If it `is_system`
        of equations, its estimated Jacobian may be an operator with a sparse stand-in.
        """
        check_callable(f"{owner}fun", fun)
        self.exact = check_jac(f"{owner}jac", jac)
        if not self.exact:
            monitor.report.stall_advice = GIVE_DERIVATIVES
        self.size, self._value_name = size, f"{owner}fun(x)"
        self._fun, self._jac, self._sparsity = fun, jac, sparsity
        self._args = as_arguments(args)
        self._box, self._monitor, self._owner = box, monitor, owner
        self._reader = MatrixReader(f"{owner}jac", monitor)
        self._paired: tuple[Vector, Any] | None = None
        self._sizes, self._is_system = sizes, is_system
        step_name = f"{owner}finite_diff_rel_step"
        self._relative_step = positive_vector(relative_step, step_name, box.size)
        self._estimate: EstimatedJacobian | None = None

    def value(self, x: Vector, quiet: bool = False) -> Vector:
        if not self._owner:
            self._monitor.count_evaluation()
        returned = self._call(silenced(self._fun) if quiet else self._fun, x.copy())
        if self._jac is True:
            returned, jacobian = split_pair(returned, f"{self._owner}fun")
            self._paired = x, jacobian
        if self._sizes.grid is not None and is_grid(returned):
            if not self._owner:
                self._monitor.report.shapes["fun"] = np.shape(returned)
            returned = np.ravel(returned)
        # Masked values at the start hide data, and are an error. Later, x has left the domain.
        returned = returned if self._monitor.best is None else unmasked(returned)
        f = real_vector(returned, self._value_name, self.size)
        if f.size == 0 and not self._owner:
            raise ValueError("fun(x) is empty.")
        self.size = f.size
        return f

    def jacobian(self, x: Vector, f: Vector) -> Matrix:
        """The Jacobian at x, where `f` is the value there. x must be unchanged since `value`."""
        if not self._owner:
            self._monitor.njev += 1
        if f.size == 0:
            return np.zeros((0, x.size))
        if not self.exact:
            return self.estimate(f).at(x, f)
        if self._jac is not True:
            returned = self._call(self._jac, x.copy())
        else:
            if self._paired is None or self._paired[0] is not x:
                self.value(x)
            assert self._paired is not None
            returned = self._paired[1]
        if f.size == 1:  # The gradient of a single function may have the shape of the grid.
            returned = flattened(returned, self._sizes.grid)
        return self._reader.read(returned, (f.size, x.size))

    def estimate(self, f: Vector) -> EstimatedJacobian:
        self._estimate = self._estimate or self._estimator((f.size, self._box.size))
        return self._estimate

    def _call(self, function: Callable[..., Any], x: Any) -> Any:
        return self._monitor.call(function, self._sizes.shaped(x), *self._args)

    def _estimator(self, shape: tuple[int, int]) -> EstimatedJacobian:
        given, name = self._sparsity, f"{self._owner}jac_sparsity"
        differences = Differences(
            self.value,
            self._box,
            self._sizes,
            self._jac == "3-point",
            relative_step=self._relative_step,
            quietly=partial(self.value, quiet=True),
        )
        if self._jac == "cs":
            differences = ComplexSteps(self._complex_value, self._box, self._sizes)
        pattern = None if given is None else read_sparsity(given, shape, name)
        completes = self._is_system and shape[0] == shape[1]
        known = self._monitor.parts.of(KnownColouring, name)
        return EstimatedJacobian(
            self.value, differences, self._box, pattern, self._monitor.note, completes, known
        )

    def _complex_value(self, x: Any) -> Any:
        if not self._owner:
            self._monitor.count_evaluation()
        return complex_result(self._call(self._fun, x))
