"""CasADi's expressions as functions with exact sparse derivatives."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.arrays import finite_vector
from sparsebox.core.options import check_choice
from sparsebox.core.types import Mask, Vector
from sparsebox.sparse.patterns import Assembly

_MAY_JUMP = (
    *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO"),
    *("SIGN", "COPYSIGN", "FLOOR", "CEIL", "FMOD", "REMAINDER"),
    *("FIND", "LOW", "CALL"),  # a function that is called may hold any of these
)


class CasadiFunctions:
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
        self.n, self.m, self._casadi, self._symbols = x.numel(), g.numel(), casadi, [x, p]
        if parameters is None and p.numel():
            raise ValueError(f"nlp has {p.numel()} parameters, so p must be given.")
        self._p = finite_vector(column(parameters), "p", p.numel()) if p.numel() else np.empty(0)
        weights = kind.sym("weights", self.m)
        self._objective, self.rows = self._vector(f), self._vector(g)
        self.gradient = self._vector(casadi.gradient(f, x))
        self.jacobian = self._matrix(casadi.jacobian(g, x))
        self.objective_hessian = self._matrix(casadi.hessian(f, x)[0])
        self.rows_hessian = self._matrix(casadi.hessian(casadi.dot(weights, g), x)[0], weights)
        self.has_objective = bool(casadi.depends_on(f, x))
        self.is_linear: Mask = ~self._is_curved(g)
        if self.is_linear.any() and self._may_jump(g[np.flatnonzero(self.is_linear).tolist()]):
            self.is_linear[:] = False

    def objective(self, x: Vector) -> float:
        return float(self._objective(x)[0])

    def nonlinear_variables(self) -> Mask:
        return np.ones(self.n, bool)

    def _is_curved(self, g: Any) -> Mask:
        """CasADi takes abs, min and max for linear, so this asks whether the slopes depend on x."""
        if not self.m:
            return np.zeros(0, bool)
        casadi, x = self._casadi, self._symbols[0]
        slopes = casadi.jtimes(g, x, type(x).sym("direction", self.n))
        return np.array(casadi.which_depends(slopes, x, 1, True), bool)

    def _may_jump(self, rows: Any) -> bool:
        """A step function has a constant slope too, and only its operations give it away."""
        function = self._casadi.Function("rows", self._symbols, [rows])
        used = set(map(function.instruction_id, range(function.n_instructions())))
        return any(getattr(self._casadi, f"OP_{name}", None) in used for name in _MAY_JUMP)

    def _vector(self, expression: Any) -> Callable[..., Vector]:
        return self._nonzeros(self._casadi.densify(expression))

    def _matrix(self, expression: Any, *more: Any) -> Callable[..., sp.csr_array]:
        entries = [np.array(part, np.int32) for part in expression.sparsity().get_triplet()]
        assembly = Assembly([(entries[0], entries[1])], expression.shape)
        nonzeros = self._nonzeros(expression, *more)
        return lambda *arguments: assembly.matrix(nonzeros(*arguments))

    def _nonzeros(self, expression: Any, *more: Any) -> Callable[..., Vector]:
        """Through a buffer, since CasADi's own conversions take longer than most evaluations."""
        function = self._casadi.Function("f", [*self._symbols, *more], [expression])
        buffer, evaluate = function.buffer()

        def call(x: Vector, *rest: Vector) -> Vector:
            arguments = [np.array(a, float) for a in (x, self._p, *rest)]
            out = np.empty(expression.nnz())
            for place, argument in enumerate(arguments):
                buffer.set_arg(place, argument.data)
            buffer.set_res(0, out.data)
            evaluate()
            return out

        return call


def column(value: Any) -> Any:
    """CasADi orders a matrix by columns."""
    if value is None:
        return None
    return np.ravel(value.full() if hasattr(value, "full") else value, "F")
