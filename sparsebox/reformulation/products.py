"""A model with an objective and complementarity conditions, as a program for `minimize`.

Let row c(x) complement a variable whose gaps to its bounds are a_k >= 0. Each gap gets a new
variable t_k >= 0, and the condition becomes (Fletcher and Leyffer 2004)

    c(x) = t_lower - t_upper,    a_k t_k <= 0.

The KKT conditions of this program are those of strong stationarity (Scheel and Scholtes 2000).
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.reformulation.statement import Statement
from sparsebox.sparse.patterns import Assembly, Stack
from sparsebox_kernels.vectors import dot, max_abs


class Products:
    """The `Functions` of the program in z = (x, t). The rows a_k t_k follow the model's own."""

    has_objective = True
    _penalty = 0.0  # the products' weight in the objective

    def __init__(self, model: Statement) -> None:
        assert model.partners is not None and model.partner_box is not None
        self._model, self._functions = model, model.functions
        self._n, self._m = n, m = model.box.size, model.row_box.size
        self._sides = sides = FiniteBounds(model.partner_box)
        self._variables, self._size = model.partners[sides.index], n + sides.size
        new_rows, t = m + np.arange(sides.size), n + np.arange(sides.size)
        entries = [(sides.index, t), (new_rows, self._variables), (new_rows, t)]
        self._new_slopes = Assembly(entries, (m + sides.size, self._size))
        pairs = [(self._variables, t), (t, self._variables)]
        self._new_curvatures = Assembly(pairs, (self._size, self._size))
        self._jacobian, self._objective_hessian, self._rows_hessian = Stack(), Stack(), Stack()
        self.sense = -1.0 if model.maximise else 1.0
        self.is_linear = np.append(self._functions.is_linear, np.zeros(sides.size, bool))

    def statement(self, level: float = 0.0) -> Statement:
        """The program with each product at most `level`."""
        model, zero = self._model, np.zeros(self._sides.size)
        assert model.partners is not None and model.partner_box is not None
        box = Box(np.append(model.box.lb, zero), np.append(model.box.ub, zero + np.inf))
        # A fixed variable is at both of its bounds, so its row may take any value.
        paired, width = model.partners >= 0, np.where(model.partner_box.fixed, np.inf, 0.0)
        lb = np.where(paired, -width, model.row_box.lb)
        ub = np.where(paired, width, model.row_box.ub)
        rows = Box(np.append(lb, zero - np.inf), np.append(ub, zero + level))
        duals = None if model.multipliers is None else np.append(model.multipliers, zero)
        return Statement(self, self._extended(model.x0), box, rows, model.maximise, duals)

    def penalised(self, weight: float) -> Statement:
        """The program with unlimited products, and `weight` times their sum in its objective."""
        twin = copy(self)
        twin._penalty = self.sense * weight
        return twin.statement(np.inf)

    def first_slope(self) -> float:
        """The size of f's gradient at the start, or zero if that is not finite."""
        gradient = self._functions.gradient(self._model.box.project(self._model.x0))
        return float(np.nan_to_num(max_abs(gradient), posinf=0.0))

    def largest(self, z: Vector) -> float:
        return max_abs(self._gaps(z) * z[self._n :])

    def nearer_sides(self, z: Vector) -> Mask:
        """Mark the pairs in which a is nearer to zero than t."""
        return self._gaps(z) < z[self._n :]

    def branch(self, held: Mask) -> Statement:
        """The program without products, with a = 0 where `held` and t = 0 elsewhere."""
        free = self.statement(np.inf)
        lb, ub, at = free.box.lb.copy(), free.box.ub.copy(), self._variables[held]
        lb[at] = ub[at] = self._sides.bound[held]
        ub[self._n :][~held] = 0.0
        return replace(free, box=Box(lb, ub))

    def for_branch(self, earlier: Result) -> Result:
        own = earlier.multipliers[0][: self._m]
        return Result(x=earlier.x, multipliers=[np.pad(own, (0, self._sides.size))])

    def better_sides(self, solution: Result, held: Mask) -> Mask:
        """Mark the pairs where both sides vanish, and f falls if the fixed one is let go."""
        z, pulls = solution.x, self.sense * solution.bound_multipliers
        on_a, on_t = self._sides.sign * pulls[self._variables], pulls[self._n :]
        fixed = np.where(held, on_a, on_t)
        other = np.where(held, z[self._n :], self._gaps(z))
        # A side is on its bound if its distance is below its multiplier, as in an interior method.
        holding = -np.where(held, on_t, on_a)
        vanishes = other <= np.maximum(holding, solution.tol)
        return vanishes & (fixed > solution.tol * max(1.0, max_abs(solution.jac)))

    def per_variable(self, setting: Any, name: str) -> Any:
        """Extend an array such as `x_scale` to the new variables, which get its median entry."""
        if np.size(setting) == 1:
            return setting
        own = finite_vector(setting, name, self._n)
        return np.append(own, np.full(self._sides.size, np.median(own)))

    def objective(self, z: Vector) -> float:
        own = self._functions.objective(z[: self._n])
        return own + self._penalty * dot(self._gaps(z), z[self._n :])

    def gradient(self, z: Vector) -> Vector:
        x, t = z[: self._n], self._penalty * z[self._n :]
        on_x = np.bincount(self._variables, self._sides.sign * t, x.size)
        return np.append(self._functions.gradient(x) + on_x, self._penalty * self._gaps(x))

    def objective_hessian(self, z: Vector) -> sp.csr_array:
        own = self._functions.objective_hessian(z[: self._n])
        return self._with_products(self._objective_hessian, own, self._penalty)

    def rows(self, z: Vector) -> Vector:
        x, t = z[: self._n], z[self._n :]
        return np.append(self._functions.rows(x) - self._sides.spread(t), self._gaps(x) * t)

    def jacobian(self, z: Vector) -> sp.csr_array:
        x, t, sign = z[: self._n], z[self._n :], self._sides.sign
        new = self._new_slopes.matrix(-sign, sign * t, self._gaps(x))
        return self._jacobian.of([(self._functions.jacobian(x), 0, 0), (new, 0, 0)], new.shape)

    def rows_hessian(self, z: Vector, weights: Vector) -> sp.csr_array:
        own = self._functions.rows_hessian(z[: self._n], weights[: self._m])
        return self._with_products(self._rows_hessian, own, weights[self._m :])

    def nonlinear_variables(self) -> Mask:
        nonlinear = np.ones(self._size, bool)
        nonlinear[: self._n] = self._functions.nonlinear_variables()
        nonlinear[self._variables] = True
        return nonlinear

    def for_model(self, result: Result) -> Result:
        """Drop the new variables and rows. The products' pull on x joins its bound multipliers."""
        n, m, t = self._n, self._m, result.x[self._n :]
        own, of_products = np.split(result.multipliers[0], [m])
        product_terms = np.bincount(self._variables, self._sides.sign * t * of_products, n)
        result.update(x=result.x[:n], jac=result.jac[:n], multipliers=[own])
        result.bound_multipliers = result.bound_multipliers[:n] + product_terms
        if "conflict" in result:
            result.conflict = self._model_rows(result.conflict)
        return result

    def warm_start(self, earlier: Result, x: Vector) -> Result:
        """Extend a result of the model to a warm start for the program, undoing `for_model`.

        The products get the smallest multipliers that give each bound multiplier the right sign.
        """
        z, sides = self._extended(x), self._sides
        if not (len(earlier.get("multipliers", ())) and "bound_multipliers" in earlier):
            return Result(x=z)
        own = finite_vector(np.concatenate(earlier.multipliers), "warm_start.multipliers", self._m)
        pulls = finite_vector(earlier.bound_multipliers, "warm_start.bound_multipliers", self._n)
        t, gaps = z[self._n :], self._gaps(x)
        on_x, on_t = pulls[self._variables], own[sides.index]
        wanted = self.sense * sides.sign * np.where(t > gaps, on_x, on_t)
        of_products = np.nan_to_num(np.maximum(wanted, 0.0) / np.maximum(t, gaps), posinf=0.0)
        return Result(earlier, x=z, multipliers=[np.append(own, self.sense * of_products)])

    def _with_products(self, stack: Stack, own: sp.csr_array, weights: Any) -> sp.csr_array:
        curvatures = self._sides.sign * weights
        new = self._new_curvatures.matrix(curvatures, curvatures)
        return stack.of([(own, 0, 0), (new, 0, 0)], new.shape)

    def _gaps(self, x: Vector) -> Vector:
        return self._sides.sign * (x[self._variables] - self._sides.bound)

    def _extended(self, x: Vector) -> Vector:
        signed_rows = self._sides.along(self._functions.rows(self._model.box.project(x)))
        return np.append(x, np.maximum(np.nan_to_num(signed_rows, posinf=0.0), 0.0))

    def _model_rows(self, rows: Indices) -> Indices:
        return np.unique(np.append(np.arange(self._m), self._sides.index)[rows])
