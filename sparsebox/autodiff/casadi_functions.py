"""CasADi's expressions as functions with exact sparse derivatives."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.arrays import finite_vector
from sparsebox.core.options import check_choice
from sparsebox.core.signals import past_foreign_code
from sparsebox.core.types import Mask, Vector
from sparsebox.sparse.patterns import Pattern, check_size

_DISCONTINUOUS_OPERATIONS = (
    *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO"),
    *("SIGN", "COPYSIGN", "FLOOR", "CEIL", "FMOD", "REMAINDER"),
    *("FIND", "LOW", "CALL"),  # The function that is called may be discontinuous.
)


class CasadiFunctions:
    """The `Functions` of a problem for `nlpsol`, at one value of its parameters."""

    def __init__(self, nlp: Mapping[str, Any], parameters: Any) -> None:
        casadi: Any = importlib.import_module("casadi")

        if not isinstance(nlp, Mapping) or not isinstance(nlp.get("x"), casadi.SX | casadi.MX):
            raise TypeError("nlp must be a dict whose 'x' is a CasADi symbol, as for nlpsol.")
        for key in nlp:
            check_choice("key in nlp", key, ("x", "p", "f", "g"))
        kind = type(nlp["x"])
        x, p = casadi.vec(nlp["x"]), casadi.vec(nlp.get("p", kind.sym("p", 0)))
        f, g = kind(nlp.get("f", 0)), casadi.vec(kind(nlp.get("g", kind(0, 1))))
        if f.numel() != 1:
            raise ValueError(f"nlp['f'] must be a single number, but it has shape {f.shape}.")
        self.n, self.m = x.numel(), g.numel()
        self._casadi, self._symbols, self._expressions = casadi, [x, p], [f, g]
        if parameters is None and p.numel():
            raise ValueError(f"nlp has {p.numel()} parameters, so p must be given.")
        self._p = np.empty(p.numel())
        if p.numel():
            self._set_parameters(parameters)
        self.has_objective = bool(casadi.depends_on(f, x))
        values = [casadi.densify(f), casadi.densify(g)]
        gradient, jacobian = casadi.densify(casadi.gradient(f, x)), casadi.jacobian(g, x)
        if self.has_objective:  # Minimisation needs first derivatives along with the values.
            self._values = self._slopes = _Buffered(casadi, [x, p], [*values, gradient], [jacobian])
        else:
            self._values = _Buffered(casadi, [x, p], values)
            self._slopes = _Buffered(casadi, [x, p], [gradient], [jacobian])
        sigma, weights = kind.sym("sigma"), kind.sym("weights", self.m)
        self._objective_hessian = _Buffered(casadi, [x, p], [], [casadi.hessian(f, x)[0]])
        second_derivatives = casadi.hessian(sigma * f + casadi.dot(weights, g), x)[0]
        self._hessian = _Buffered(casadi, [x, p, sigma, weights], [], [second_derivatives])
        # Built on first use, and shared with the copies that `with_parameters` makes.
        self._by_parameters = cache(partial(_by_parameters, casadi, [x, p, weights], f, g))
        self.is_linear: Mask = ~self._is_curved(g)
        if self.is_linear.any() and self._may_jump(g[np.flatnonzero(self.is_linear).tolist()]):
            self.is_linear[:] = False

    @staticmethod
    def of(nlp: Mapping[str, Any], parameters: Any) -> "CasadiFunctions":
        return _interruptibly(partial(CasadiFunctions, nlp, parameters))

    def __reduce__(self) -> tuple[Any, ...]:
        # Symbols can be pickled only within a function, and buffers not at all.
        function = self._casadi.Function("nlp", self._symbols, self._expressions)
        return _from_function, (function, self._p)

    def with_parameters(self, parameters: Any) -> "CasadiFunctions":
        other = object.__new__(CasadiFunctions)  # `copy` would differentiate anew.
        vars(other).update(vars(self))
        other._set_parameters(parameters)
        return other

    def _set_parameters(self, parameters: Any) -> None:
        if self._p.size or column(parameters).size:
            self._p = finite_vector(column(parameters), "p", self._p.size)

    def objective(self, x: Vector) -> float:
        return float(self._values.output(0, x, self._p)[0])

    def rows(self, x: Vector) -> Vector:
        return self._values.output(1, x, self._p)

    def gradient(self, x: Vector) -> Vector:
        return self._slopes.output(-2, x, self._p)

    def jacobian(self, x: Vector) -> sp.csr_array:
        return self._slopes.output(-1, x, self._p)

    def objective_hessian(self, x: Vector) -> sp.csr_array:
        return self._objective_hessian.output(0, x, self._p)

    def rows_hessian(self, x: Vector, weights: Vector) -> sp.csr_array:
        return self.lagrangian_hessian(x, 0.0, weights)

    def lagrangian_hessian(self, x: Vector, sigma: float, weights: Vector) -> sp.csr_array:
        """The Hessian of sigma times the objective plus the weighted rows."""
        return self._hessian.output(0, x, self._p, np.array((sigma,)), weights)

    def by_parameters(self, x: Vector, weights: Vector) -> sp.csr_array:
        """The derivative by p of the Lagrangian's gradient, and below it that of the rows."""
        if not self._p.size:
            raise ValueError("The model has no parameters: nlp has no 'p'.")
        return _interruptibly(self._by_parameters).output(0, x, self._p, weights)

    def nonlinear_variables(self) -> Mask:
        return np.ones(self.n, bool)

    def _is_curved(self, g: Any) -> Mask:
        """Mark the rows whose slopes depend on x. CasADi's test takes abs and max for linear."""
        if not self.m:
            return np.zeros(0, bool)
        casadi, x = self._casadi, self._symbols[0]
        slopes = casadi.jtimes(g, x, type(x).sym("direction", self.n))
        return np.array(casadi.which_depends(slopes, x, 1, True), bool)

    def _may_jump(self, rows: Any) -> bool:
        """A step function has a constant slope, like a line, so only its operations reveal it."""
        function = self._casadi.Function("rows", self._symbols, [rows])
        used = set(map(function.instruction_id, range(function.n_instructions())))
        return any(
            getattr(self._casadi, f"OP_{name}", None) in used for name in _DISCONTINUOUS_OPERATIONS
        )


class _Buffered:
    """A CasADi function that returns vectors and then matrices, cached at the last inputs.

    It is called through buffers, since CasADi's own conversions take longer than most evaluations.
    """

    def __init__(
        self, casadi: Any, symbols: list[Any], vectors: list[Any], matrices: Sequence[Any] = ()
    ) -> None:
        by_rows = [_by_rows(casadi, matrix) for matrix in matrices]
        self._function = casadi.Function("f", symbols, [*vectors, *by_rows])
        self._buffer, self._evaluate = self._function.buffer()
        # Python code can run, and so meet a signal, only in a function that this one calls.
        if self._function.find_functions():
            self._evaluate = partial(_interruptibly, self._evaluate)
        self._inputs = [np.empty(symbol.numel()) for symbol in symbols]
        self._outputs = [np.empty(expression.nnz()) for expression in (*vectors, *by_rows)]
        for place, array in enumerate(self._inputs):
            self._buffer.set_arg(place, array.data)
        for place, array in enumerate(self._outputs):
            self._buffer.set_res(place, array.data)
        self._patterns = [None] * len(vectors) + [_pattern(stored) for stored in by_rows]
        self._evaluated: list[bytes] | None = None

    def output(self, place: int, *arguments: Vector) -> Any:
        if (given := list(map(np.ndarray.tobytes, arguments))) != self._evaluated:
            # If the evaluation raises, no stale point is left marked as evaluated.
            self._evaluated = None
            for array, argument in zip(self._inputs, arguments, strict=True):
                array[:] = argument
            self._evaluate()
            self._evaluated = given
        values, pattern = self._outputs[place].copy(), self._patterns[place]
        return values if pattern is None else pattern.matrix(values)


def _interruptibly(work: Callable[[], Any]) -> Any:
    """Run code that calls CasADi, which reports an interrupt as a RuntimeError if at all."""
    try:
        return past_foreign_code(work, may_unwind=True)
    except RuntimeError as error:
        if str(error).rstrip().endswith("KeyboardInterrupt"):
            raise KeyboardInterrupt from None
        raise


def _from_function(function: Any, parameters: Vector) -> CasadiFunctions:
    x, p = symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function.call(symbols, True, False)  # inlined, or no row would be seen to be linear
    return CasadiFunctions.of({"x": x, "p": p, "f": f, "g": g}, parameters)


def _by_parameters(casadi: Any, symbols: list[Any], f: Any, g: Any) -> _Buffered:
    x, p, weights = symbols
    stationarity = casadi.vertcat(casadi.gradient(f + casadi.dot(weights, g), x), g)
    return _Buffered(casadi, symbols, [], [casadi.jacobian(stationarity, p)])


def _by_rows(casadi: Any, matrix: Any) -> Any:
    """The transpose, which CasADi stores as a `Pattern` stores the matrix: with any diagonal."""
    if matrix.is_square():
        matrix = casadi.project(matrix, matrix.sparsity() + casadi.Sparsity.diag(matrix.size1()))
    return matrix.T


def _pattern(transposed: Any) -> Pattern:
    shape, stored = transposed.shape[::-1], transposed.sparsity()
    check_size(stored.nnz(), shape)
    return Pattern(np.array(stored.colind(), np.int32), np.array(stored.row(), np.int32), shape)


def column(value: Any) -> Any:
    """Flatten a value by columns, which is CasADi's order. None stays None."""
    if value is None:
        return None
    return np.ravel(value.full() if hasattr(value, "full") else value, "F")
