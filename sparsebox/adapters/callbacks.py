"""Ipopt's callbacks, as cyipopt names them, made into the `Functions` of a model."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.adapters.ipopt import ReturnCode
from sparsebox.core.arrays import real_array
from sparsebox.core.types import Mask, Vector
from sparsebox.sparse.patterns import Assembly

OF_OBJECTIVE, OF_ROWS = ("objective", "gradient"), ("constraints", "jacobian")
NAMES = *OF_OBJECTIVE, *OF_ROWS, "hessian", "intermediate", "jacobianstructure", "hessianstructure"
# Some clients ignore the x of a derivative, and take it at the last point of these callbacks.
_NEEDS = {"gradient": "objective", "jacobian": "constraints"}


class CyIpoptEvaluationError(ArithmeticError):
    """A callback raises this where it is undefined, to have the step shortened."""


class BadCallback(ValueError):
    """A callback's answer has the wrong form. `code` is what Ipopt returns for that."""

    def __init__(self, message: str, code: ReturnCode) -> None:
        super().__init__(message)
        self.code = code


class Callbacks:
    """The callbacks in `given`, with their values at the last x cached."""

    has_objective = True

    def __init__(self, given: dict[str, Any], n: int, m: int, has_hessian: bool) -> None:
        self._given, self.is_linear = given, np.zeros(m, bool)
        self._x, self._known = np.empty(0), dict[str, Vector]()
        own = _structure(given, "jacobianstructure", (m, n), ReturnCode.Unrecoverable_Exception)
        rows, columns = own or np.divmod(np.arange(m * n), n)  # Dense, if no structure is given.
        self._jacobian = Assembly([(rows, columns)], (m, n))
        self._sizes = {"objective": 1, "gradient": n, "constraints": m, "jacobian": rows.size}
        if has_hessian:
            code = ReturnCode.Invalid_Option
            own = _structure(given, "hessianstructure", (n, n), code)
            rows, columns = own or np.tril_indices(n)
            if (rows < columns).any():
                raise BadCallback("hessianstructure must give the lower triangle.", code)
            self._below = below = np.flatnonzero(rows > columns)
            self._hessian = Assembly([(rows, columns), (columns[below], rows[below])], (n, n))
            self._sizes["hessian"] = rows.size

    def objective(self, x: Vector) -> float:
        return float(self._at("objective", x)[0])

    def gradient(self, x: Vector) -> Vector:
        return self._at("gradient", x).copy()

    def rows(self, x: Vector) -> Vector:
        return self._at("constraints", x).copy()

    def jacobian(self, x: Vector) -> sp.csr_array:
        return self._jacobian.matrix(self._at("jacobian", x))

    def lagrangian_hessian(self, x: Vector, sigma: float, weights: Vector) -> sp.csr_array:
        for name in _NEEDS:
            self._at(name, x)
        values = self._call("hessian", x.copy(), weights.copy(), float(sigma))
        return self._hessian.matrix(values, values[self._below])

    def objective_hessian(self, x: Vector) -> sp.csr_array:
        return self.lagrangian_hessian(x, 1.0, np.zeros(self.is_linear.size))

    def rows_hessian(self, x: Vector, weights: Vector) -> sp.csr_array:
        return self.lagrangian_hessian(x, 0.0, weights)

    def nonlinear_variables(self) -> Mask:
        return np.ones(self._sizes["gradient"], bool)

    def _at(self, name: str, x: Vector) -> Vector:
        if not np.array_equal(x, self._x):
            self._x, self._known = x.copy(), {}
        if name not in self._known:
            if name in _NEEDS:
                self._at(_NEEDS[name], x)
            is_needed = name in OF_OBJECTIVE or self._sizes["constraints"] > 0
            self._known[name] = self._call(name, x.copy()) if is_needed else np.empty(0)
        return self._known[name]

    def _call(self, name: str, *arguments: Any) -> Vector:
        size = self._sizes[name]
        try:
            values = real_array(self._given[name](*arguments), name).ravel()
        except CyIpoptEvaluationError:
            return np.full(size, np.nan)
        if values.size != size:
            message = f"{name} gave {values.size} values where {size} are expected."
            raise BadCallback(message, ReturnCode.Invalid_Number_Detected)
        return values


def _structure(given: dict[str, Any], name: str, shape: tuple[int, int], code: ReturnCode) -> Any:
    if given[name] is None:
        return None
    rows, columns = (np.ravel(part).astype(np.int64) for part in given[name]())
    if rows.size != columns.size:
        raise BadCallback(f"{name} gave {rows.size} rows but {columns.size} columns.", code)
    if ((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])).any():
        raise BadCallback(f"{name} gave an index outside the shape {shape}.", code)
    return rows, columns
