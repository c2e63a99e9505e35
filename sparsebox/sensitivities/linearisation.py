"""The `Conditions` of each kind of problem, from the user's functions and a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.autodiff.jax_derivatives import by_parameters
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.fitting.losses import Loss
from sparsebox.inputs.constraints import Constraints
from sparsebox.inputs.free import FreeVariables, Submatrix
from sparsebox.inputs.function import VectorFunction, accurate
from sparsebox.inputs.hessians import HessianReader
from sparsebox.inputs.objective import Objective
from sparsebox.sensitivities.conditions import Conditions, nearest_sides, saddle_matrix
from sparsebox.sensitivities.differences import check_gradient_steps, refined_jacobian
from sparsebox.sensitivities.family import Family, traced_rows
from sparsebox.sensitivities.scales import Measured, measured_sizes
from sparsebox.sparse.matrices import operator, scaled, term_sizes, transposed_times
from sparsebox.sparse.patterns import Pattern, Stack
from sparsebox.sparse.sparsifier import Sparsifier
from sparsebox_kernels.vectors import max_abs

_SAME_VALUE_RTOL = 1e-6  # Values further from the result's own show that it had another p.
_DENSE_IN_P = (
    "The derivative by p is large and dense, so differences cannot transpose it. "
    "Write the functions in JAX, and pass jac='jax'."
)


class Linearisation:
    """Builds the `Conditions` of one problem of a `Family`, at its solution."""

    def __init__(
        self, family: Family, q: Vector, shape: Any, box: Box, sizes: Sizes, monitor: Monitor
    ) -> None:
        """`shape` is that of the user's p, for messages. `sizes` has the solution as its start."""
        self._family, self._box, self._sizes, self._monitor = family, box, sizes, monitor
        self._x, self._q = sizes.start, q.copy()
        self._question = f"Is p, with the shape {shape}, the one that the result was solved with?"
        if box.excess(self._x).any():
            raise ValueError("result.x is outside the bounds. Pass those that it was solved with.")
        self.free: FreeVariables | None = None  # set if z leaves out the fixed variables
        self._q_sizes: Vector | None = None  # measured once, for all the refinements of z

    def equations(self, result: Result) -> Conditions:
        self.free = free = FreeVariables(self._box)
        function, f = self._function(result)
        whole = self._jacobian(function, f, self._x)
        jacobian = Submatrix(None, free.index).of(whole)
        slopes = self._values_by_p(function, whole)
        x, (m, n) = free.reduce(self._x), jacobian.shape

        def residual(z: Vector) -> Vector:
            return function.value(free.expand(z[:n]))

        if m < n:
            raise np.linalg.LinAlgError(
                f"{m} equations do not determine {n} free variables. Fix some by equal bounds."
            )
        if m == n:
            return Conditions(n, x, free.box, residual, jacobian, slopes, complementary=False)
        # A consistent overdetermined system is treated as least squares with a zero residual.
        matrix = saddle_matrix(_zero(n), Sparsifier().of(jacobian), np.ones(m))
        padded = operator(
            (n + m, self._q.size), lambda v: np.pad(slopes @ v, (n, 0)), lambda w: slopes.T @ w[n:]
        )
        return Conditions(
            n,
            np.pad(x, (0, m)),
            Box.stack(free.box, _unbounded(m)),
            lambda z: np.pad(residual(z), (n, 0)),
            matrix,
            padded,
            complementary=False,
            has_surplus_rows=True,
        )

    def complementarity(self, result: Result) -> Conditions:
        function, f = self._function(result)
        jacobian = self._jacobian(function, f, self._x)
        slopes = self._values_by_p(function, jacobian)
        return Conditions(self._x.size, self._x, self._box, function.value, jacobian, slopes)

    def fit(self, result: Result, loss: Loss) -> Conditions:
        measured, noisy = self._measure_x()
        function, f = self._function(result)
        rows, c, multipliers = self._constraints(result)
        sides, ranges = nearest_sides(c, rows.box)
        n, m = self._x.size, c.size
        box = Box.stack(self._box, ranges, _unbounded(f.size))

        def pulled(x: Vector, y: Vector) -> Vector:
            """G, but with F in place of psi(F) - y."""
            values, c = function.value(x), rows.value(x)
            pull = transposed_times(function.jacobian(x, values), y[m:])
            pull += transposed_times(rows.jacobian(x, c), y[:m]) if m else 0.0
            return np.concatenate([pull, c - sides, values])

        def residual(z: Vector) -> Vector:
            parts, values = np.split(pulled(z[:n], z[n:]), [n + m])
            return np.append(parts, loss.slopes(values)[0] - z[n + m :])

        def at(z: Vector) -> Conditions:
            x, y, f = z[:n], z[n:], function.value(z[:n])
            jacobian = Sparsifier().of(self._jacobian(function, f, x))
            if m:
                parts = [(rows.jacobian(x, rows.value(x)), 0, 0), (jacobian, m, 0)]
                jacobian = Stack().of(parts, (y.size, n))
            sizes = np.abs(np.append(c, f)) + term_sizes(jacobian, x)
            pulls = abs(jacobian).T @ np.abs(y)  # the size of the gradient's terms
            if noisy:
                pulls += (np.abs(y) @ sizes) / measured.sizes
            if (traced := self._family.traced) is not None and not m:
                hessian = traced.weighted_hessian()(x, y, self._q)
            else:
                hessian = self._by_x(lambda x: pulled(x, y)[:n], x, noisy, pulls)
            if (slopes := self._traced_by_p(x, rows.split(y), y[m:])) is None:
                terms = np.append(pulls + term_sizes(hessian, x), sizes)
                slopes = self._by_p(lambda: pulled(x, y), noisy, terms)
            weights = loss.slopes(f)[1]
            slopes = _with_rows_scaled(slopes, np.append(np.ones(n + m), weights))
            matrix = saddle_matrix(Sparsifier(True).of(hessian), jacobian, weights)
            fit = Conditions(n, z, box, residual, matrix, slopes, residuals=f.size, is_noisy=noisy)
            return replace(fit, has_constraints=True, at=at) if m else fit

        return at(np.concatenate([self._x, ranges.project(multipliers), loss.slopes(f)[0]]))

    def _constraints(self, result: Result) -> tuple[Constraints, Vector, Vector]:
        """The constraints, with their values and multipliers, checked against the result."""
        rows = self._rows()
        with self._blamed_on_p():
            c = rows.value(self._x)
        y = np.concatenate([np.empty(0), *result.get("multipliers", ())])
        if y.size != c.size:
            raise ValueError(
                f"The result has {y.size} multipliers, but the constraints have {c.size} rows. "
                "Pass the constraints that it was solved with."
            )
        violation, reported = max_abs(rows.box.excess(c)), result.get("constr_violation", 0)
        self._check_same(violation, reported, "violation", max_abs(c) + 1)
        return rows, c, y

    def program(self, result: Result) -> Conditions:
        measured, noisy = self._measure_x()
        objective, x = self._objective(), self._x
        with self._blamed_on_p():
            value = objective.value(x)[0]
        rows, c, y = self._constraints(result)
        n, m = x.size, c.size
        self._check_same(value, result.fun, "fun")
        sides, ranges = nearest_sides(c, rows.box)
        box = Box.stack(self._box, ranges)
        # The gradient's terms cancel at a solution, and a differenced one has the rounding of f.
        pulls = np.abs(objective.gradient_at(x))
        if noisy:
            pulls += max(abs(value), measured.terms) / measured.sizes
            size = float(pulls @ np.abs(x))
            check_gradient_steps(
                lambda x: objective.value(x)[0] + float(y @ rows.value(x)), x, self._box, size
            )

        def stationarity(x: Vector, y: Vector) -> Vector:
            values = rows.value(x)
            pull = transposed_times(rows.jacobian(x, values), y) if m else 0.0
            return np.append(objective.gradient_at(x) + pull, values - sides)

        def residual(z: Vector) -> Vector:
            return stationarity(z[:n], z[n:])

        def at(z: Vector) -> Conditions:
            x, y = z[:n], z[n:]
            matrix = self._program_matrix(
                objective, rows, z, lambda x: stationarity(x, y)[:n], noisy, pulls
            )
            if (slopes := self._traced_by_p(x, rows.split(y))) is None:
                terms = term_sizes(matrix, z) + np.append(pulls, np.abs(c))
                slopes = self._by_p(lambda: stationarity(x, y), noisy, terms)
            return Conditions(
                n, z, box, residual, matrix, slopes, has_constraints=m > 0, is_noisy=noisy, at=at
            )

        return at(np.append(x, ranges.project(y)))

    def _program_matrix(
        self,
        objective: Objective,
        rows: Constraints,
        z: Vector,
        gradient: Callable[[Vector], Vector],
        noisy: bool,
        terms: Vector,
    ) -> Matrix:
        """Return K at z. `gradient` evaluates the gradient of the Lagrangian as a function of x."""
        x, y = np.split(z, [self._x.size])
        if objective.second.exact and rows.has_hessian:
            parts = [objective.hessian(x, gradient(x)), *rows.hessians(x, y)]
        else:
            pattern = None if y.size else self._family.arguments.get("hess_sparsity")
            parts = [self._by_x(gradient, x, noisy, terms, pattern)]
        if not y.size:
            return parts[0]
        hessian = Stack().of([(Sparsifier(True).of(part), 0, 0) for part in parts], parts[0].shape)
        return saddle_matrix(hessian, rows.jacobian(x, rows.value(x)))

    def _traced_by_p(
        self, x: Vector, multipliers: list[Vector], of_fit: Vector | None = None
    ) -> Matrix | None:
        """Return dG/dp from JAX, or None if a function that depends on p is not traced by JAX."""
        forms = [traced_rows(constraint) for constraint in self._family.constraints]
        if self._family.traced is None or any(varies and not form for varies, form in forms):
            return None
        blocks = [(form, y) for (_, form), y in zip(forms, multipliers, strict=True)]
        if of_fit is not None:
            return by_parameters(None, [*blocks, (self._family.traced, of_fit)], x, self._q)
        return by_parameters(self._family.traced, blocks, x, self._q)

    def _objective(self) -> Objective:
        given, setting = self._family.arguments, (self._box, self._sizes, self._monitor)
        second = given.get("hess"), given.get("hessp"), given.get("hess_sparsity")
        return Objective(self._family.fun, given.get("jac"), second, (self._q,), *setting)

    def _vector_function(self) -> VectorFunction:
        given, setting = self._family.arguments, (self._box, self._sizes, self._monitor)
        jac, sparsity = accurate(given.get("jac")), given.get("jac_sparsity")
        return VectorFunction(self._family.fun, jac, sparsity, (self._q,), *setting)

    def _rows(self) -> Constraints:
        given = self._family.constraints_at(self._q)
        return Constraints(given, self._box, self._sizes, self._monitor)

    @cached_property
    def _spares(self) -> tuple[Objective | VectorFunction, Constraints]:
        """The functions, for measuring sizes. Others follow, as each sets its steps when made."""
        fun = self._objective() if self._family.is_objective else self._vector_function()
        rows = self._rows()
        with self._blamed_on_p():
            fun.value(self._x)
            rows.value(self._x)
        return fun, rows

    def _values(self, x: Vector) -> Vector:
        fun, rows = self._spares
        own = [fun.value(x)[0]] if isinstance(fun, Objective) else fun.value(x)
        return np.append(own, rows.value(x))

    def _measure_x(self) -> tuple[Measured, bool]:
        """Size the steps by x. Also return whether a first derivative uses differences."""
        (fun, rows), sizes = self._spares, self._sizes
        exact = fun.exact_gradient if isinstance(fun, Objective) else fun.exact
        noisy = not (exact and rows.exact)
        found = measured_sizes(self._values, self._x, self._box, noisy)
        sizes.cold_start, sizes.is_measured = found.sizes, found.is_clear
        if sizes.units is None:
            sizes.units = np.maximum(found.sizes, 1.0)
        return found, noisy

    def _at_other_q(self, evaluate: Callable[[], Vector], other: Vector) -> Vector:
        """The user's functions hold `self._q` itself, so it is changed in place for the call."""
        centre, self._q[:] = self._q.copy(), other
        try:
            return evaluate()
        finally:
            self._q[:] = centre

    def _function(self, result: Result) -> tuple[VectorFunction, Vector]:
        function = self._vector_function()
        with self._blamed_on_p():
            f = function.value(self._x)
        self._check_same(f, result.fun, "fun", result.tol / _SAME_VALUE_RTOL)
        return function, f

    @contextmanager
    def _blamed_on_p(self) -> Iterator[None]:
        """The solve evaluated the same functions at the same x, so an error suggests another p."""
        try:
            yield
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"The functions fail at result.x: {error}. {self._question}"
            ) from error

    def _check_same(self, now: Any, then: Any, name: str, floor: float = 0.0) -> None:
        now, then = np.ravel(now), np.ravel(then).astype(float)
        allowed = _SAME_VALUE_RTOL * (max_abs(then) + floor)
        if now.size != then.size or not max_abs(now - then) <= allowed:
            raise ValueError(f"At result.x, {name} is not what the result says. {self._question}")

    def _values_by_p(self, function: VectorFunction, jacobian: Matrix) -> Matrix:
        if (traced := self._family.traced) is not None:
            return traced.by_parameters(self._x, self._q)
        return self._by_p(lambda: function.value(self._x), False, term_sizes(jacobian, self._x))

    def _by_p(self, evaluate: Callable[[], Vector], noisy: bool, terms: Vector) -> Matrix:
        """Return the derivative of `evaluate` by q, from central differences.

        `evaluate` reads `self._q`. `terms` has the size of the terms in x of each of its rows.
        """
        at, q = partial(self._at_other_q, evaluate), self._q.copy()
        box = _unbounded(q.size)
        if self._q_sizes is None:
            values = partial(self._at_other_q, partial(self._values, self._x))
            self._q_sizes = measured_sizes(values, q, box, noisy).sizes
        found = refined_jacobian(at, q, self._q_sizes, box, noisy, None, "p", terms)
        if isinstance(found, LinearOperator):
            raise ValueError(_DENSE_IN_P)
        return found

    def _by_x(
        self,
        gradient: Callable[[Vector], Vector],
        x: Vector,
        noisy: bool,
        terms: Vector,
        pattern: Any = None,
    ) -> Matrix:
        sizes = self._sizes.x0  # as `_measure_x` set them
        found = refined_jacobian(gradient, x, sizes, self._box, noisy, pattern, "x", terms)
        return HessianReader("differenced hess", self._monitor).read(found, self._x.size)

    def _jacobian(self, function: VectorFunction, f: Vector, x: Vector) -> Matrix:
        if function.exact or self._family.arguments.get("jac") == "cs":
            return function.jacobian(x, f)
        sparsity = self._family.arguments.get("jac_sparsity")
        sizes = measured_sizes(function.value, x, self._box, noisy=False).sizes
        return refined_jacobian(function.value, x, sizes, self._box, False, sparsity)


def _unbounded(size: int) -> Box:
    return Box(np.full(size, -np.inf), np.full(size, np.inf))


def _zero(n: int) -> sp.csr_array:
    return Pattern.from_blocks([], (n, n)).matrix(np.zeros(n))


def _with_rows_scaled(matrix: Matrix, factors: Vector) -> Matrix:
    return matrix if (factors == 1).all() else scaled(matrix, factors, np.ones(matrix.shape[1]))
