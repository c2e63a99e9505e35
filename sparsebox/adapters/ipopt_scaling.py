"""A model under the scaling that Ipopt's options ask for, to which `tol` then applies.

The scaled model has the variables u = d_x x, the rows d_c c(x) and the objective d_f f(x). Each
factor is a power of two, so that scaling rounds nothing.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.ampl.nl import ON_OBJECTIVES, ON_ROWS, ON_VARIABLES, Suffixes
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.result import Result
from sparsebox.core.types import Mask, Vector
from sparsebox.reformulation.statement import Statement
from sparsebox.sparse.matrices import scaled
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.vectors import max_abs

# Ipopt's defaults, except that Ipopt scales unasked.
_DEFAULTS: dict[str, Any] = {
    "nlp_scaling_method": "none",
    "nlp_scaling_max_gradient": 100.0,
    "nlp_scaling_min_value": 1e-8,
    "obj_scaling_factor": 1.0,
}
# Ipopt's default limits on the unscaled errors. Without a scaling method, they must be given.
_UNSCALED_TOLERANCES = {"constr_viol_tol": 1e-4, "dual_inf_tol": 1.0, "compl_inf_tol": 1e-4}
SCALING_KEYS = _DEFAULTS.keys() | _UNSCALED_TOLERANCES.keys()


class Factors(NamedTuple):
    x: Vector
    rows: Vector
    objective: float


def broken_limit(result: Result, settings: dict[str, Any]) -> float | None:
    """Return the smallest of the given limits on unscaled errors that `result` exceeds, or None."""
    dual = result.optimality * max(1.0, max_abs(result.get("jac", np.zeros(1))))
    errors = dict.fromkeys(_UNSCALED_TOLERANCES, dual)
    errors["constr_viol_tol"] = result.get("constr_violation", result.optimality)
    broken = [settings[key] for key, error in errors.items() if error > settings.get(key, np.inf)]
    return min(broken, default=None)


def scaling_factors(model: Statement, suffixes: Suffixes, settings: dict[str, Any]) -> Factors:
    """Return the factors asked for, raised until `tol` implies the limits on unscaled errors.

    Without `tol` nothing is scaled, since the default test does not depend on units.
    """
    tol, options = settings.get("tol"), _DEFAULTS | _UNSCALED_TOLERANCES | settings
    x, rows, objective = np.ones(model.box.size), np.ones(model.row_box.size), np.ones(1)
    if tol is None:
        return Factors(x, rows, 1.0)
    if (method := options["nlp_scaling_method"]) == "user-scaling":
        sizes = {ON_VARIABLES: x.size, ON_ROWS: rows.size, ON_OBJECTIVES: 1}
        x, rows, objective = (_given(suffixes, kind, size) for kind, size in sizes.items())
    elif method != "none":
        rows, objective = _by_gradients(model, options)
    objective = objective * abs(options["obj_scaling_factor"])
    least = {
        key: tol / options[key] if method != "none" or key in settings else 0.0
        for key in _UNSCALED_TOLERANCES
    }
    # With complementarity, `tol` limits the distances of x from its bounds as well as the rows.
    if model.partners is not None:
        x, rows = (np.maximum(factors, max(least.values())) for factors in (x, rows))
    x = _up_to_power_of_two(x)
    # Leave a variable unscaled if one of its finite bounds would grow enough to count as infinite.
    sides = np.abs([model.box.lb, model.box.ub])
    x[((sides < np.inf) & (sides * x >= NO_BOUND)).any(axis=0)] = 1.0
    rows = np.maximum(rows, least["constr_viol_tol"])
    objective = np.maximum(objective, max(least["dual_inf_tol"] * x.max(), least["compl_inf_tol"]))
    return Factors(x, _up_to_power_of_two(rows), float(_up_to_power_of_two(objective)[0]))


def _up_to_power_of_two(factors: Vector) -> Vector:
    return np.exp2(np.ceil(np.log2(factors)))


def _given(suffixes: Suffixes, kind: int, size: int) -> Vector:
    factors = suffixes.get(("scaling_factor", kind), np.zeros(size))[:size]
    if not (valid := (factors >= 0) & (factors < np.inf)).all():
        raise ValueError(f"A scaling_factor is {factors[valid.argmin()]}, but must be positive.")
    return np.where(factors > 0, factors, 1.0)


def _by_gradients(model: Statement, options: dict[str, Any]) -> tuple[Vector, Vector]:
    """Scale down the rows and objective that are steep at x0 (Waechter and Biegler 2006, 3.8)."""
    x = model.box.project(model.x0)
    jacobian, steepest = model.functions.jacobian(x), np.zeros(model.row_box.size + 1)
    np.fmax.at(steepest, pattern_of(jacobian).rows, np.abs(jacobian.data))
    steepest[-1] = max_abs(model.functions.gradient(x))
    most, least = options["nlp_scaling_max_gradient"], options["nlp_scaling_min_value"]
    steep = (steepest > most) & (steepest < np.inf)
    factors = np.maximum(most / np.where(steep, steepest, most), least)
    return factors[:-1], factors[-1:]


class Scaled:
    """The `Functions` of the scaled model, in the variables u = d_x x."""

    def __init__(self, model: Statement, factors: Factors) -> None:
        self._model, self._functions, self._factors = model, model.functions, factors
        self._units = 1 / factors.x
        self.is_linear = model.functions.is_linear
        self.has_objective = model.functions.has_objective
        if hasattr(model.functions, "lagrangian_hessian"):
            self.lagrangian_hessian = self._lagrangian_hessian

    def statement(self) -> Statement:
        model, (x, rows, objective) = self._model, self._factors
        if (x == 1).all() and (rows == 1).all() and objective == 1:
            return model
        duals = None if model.multipliers is None else model.multipliers * objective / rows
        box, row_box = _times(x, model.box), _times(rows, model.row_box)
        changed: dict[str, Any] = {"box": box, "row_box": row_box, "multipliers": duals}
        if model.partners is not None and model.partner_box is not None:
            changed["partner_box"] = _times(x[model.partners], model.partner_box)
        return replace(model, functions=self, x0=x * model.x0, **changed)

    def for_model(self, result: Result) -> Result:
        """Return the result with x, f, the gradient and the multipliers in the model's units."""
        x, rows, objective = self._factors
        result = Result(result, x=result.x / x)
        if "multipliers" in result:
            result.update(fun=result.fun / objective, jac=result.jac * x / objective)
            result.multipliers = [y * rows / objective for y in result.multipliers]
            result.bound_multipliers = result.bound_multipliers * x / objective
        return result

    def objective(self, u: Vector) -> float:
        return self._factors.objective * self._functions.objective(self._units * u)

    def gradient(self, u: Vector) -> Vector:
        return self._factors.objective * self._units * self._functions.gradient(self._units * u)

    def objective_hessian(self, u: Vector) -> sp.csr_array:
        hessian = self._functions.objective_hessian(self._units * u)
        return scaled(hessian, self._factors.objective * self._units, self._units)

    def rows(self, u: Vector) -> Vector:
        return self._factors.rows * self._functions.rows(self._units * u)

    def jacobian(self, u: Vector) -> sp.csr_array:
        return scaled(self._functions.jacobian(self._units * u), self._factors.rows, self._units)

    def rows_hessian(self, u: Vector, weights: Vector) -> sp.csr_array:
        hessian = self._functions.rows_hessian(self._units * u, self._factors.rows * weights)
        return scaled(hessian, self._units, self._units)

    def _lagrangian_hessian(self, u: Vector, sigma: float, weights: Vector) -> sp.csr_array:
        _, rows, objective = self._factors
        own = self._functions.lagrangian_hessian  # type: ignore[attr-defined]
        hessian = own(self._units * u, sigma * objective, rows * weights)
        return scaled(hessian, self._units, self._units)

    def nonlinear_variables(self) -> Mask:
        return self._functions.nonlinear_variables()


def _times(factors: Vector, box: Box) -> Box:
    return Box(factors * box.lb, factors * box.ub)
