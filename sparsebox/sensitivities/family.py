"""The user's problem as a function of a flat vector q of parameters."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from sparsebox.autodiff.jax_derivatives import Traced, is_asked
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Vector
from sparsebox.inputs.constraints import as_list, dict_type
from sparsebox.inputs.function import check_callable
from sparsebox.sensitivities.dependence import Dependence, Function, Parameters


class Family:
    """The user's functions, wrapped so that each takes the parameter vector q last.

    Those that JAX differentiates are compiled once, for all q.
    """

    def __init__(
        self,
        fun: Function,
        arguments: Mapping[str, Any],
        is_objective: bool,
        sizes: Sizes,
        parameters: Parameters,
    ) -> None:
        check_callable("fun", fun)
        self.is_objective = is_objective
        self._sizes, self._sample, self._to_user = sizes, parameters.sample, parameters.to_user
        self.dependence = Dependence(fun, parameters)
        self.fun, self.arguments = self._taking_q(fun), dict(arguments)
        for name in self.arguments.keys() & {"jac", "hess", "hessp"}:
            self.arguments[name] = self._taking_q(self.arguments[name])
        self.traced: Traced | None = None  # set if JAX gives the first derivatives
        if is_asked(self.arguments.get("jac")) or is_asked(self.arguments.get("hess")):
            self._compile()
        given = enumerate(as_list(self.arguments.pop("constraints", None)))
        self.constraints = [self._constraint(c, f"constraints[{k}]") for k, c in given]

    def constraints_at(self, q: Vector) -> list[Any]:
        """The constraints as `minimize` takes them. They hold q itself, and so see it change."""
        bound = []
        for constraint in self.constraints:
            if isinstance(constraint, _Varying):
                constraint = copy.copy(constraint)
                for name in ("fun", "jac", "hess"):
                    setattr(constraint, name, _given_last(getattr(constraint, name), q))
            bound.append(constraint)
        return bound

    def _taking_q(self, function: Any) -> Any:
        if not callable(function):
            return function
        return lambda *given: function(*given[:-1], self._to_user(given[-1].copy()))

    def _compile(self) -> None:
        fun, jac = self.fun, self.arguments.get("jac")
        value = (lambda x, q: fun(x, q)[0]) if jac is True else fun
        traced = Traced("fun", value, (), self._sizes, self._sample)
        if is_asked(self.arguments.get("hess")):
            self.arguments["hess"] = traced.hessian()
        if not (jac is True or callable(jac)):
            self.traced, self.fun = traced, traced.value()
            self.arguments["jac"] = traced.gradient() if self.is_objective else traced.jacobian()

    def _constraint(self, given: Any, name: str) -> Any:
        """Wrap a constraint to take q last, if it depends on p or asks for JAX's derivatives."""
        if isinstance(given, Mapping) and not has_args(given):
            parts = self.dependence.taking_p(name, given.get("fun"), given.get("jac"), None)
            if parts is None:
                return given
            ub = 0.0 if dict_type(given, name) == "eq" else np.inf
            given = NonlinearConstraint(given["fun"], 0.0, ub, given.get("jac") or "3-point")
            parts = [parts[0], parts[1] or given.jac, given.hess]
        elif isinstance(given, NonlinearConstraint):
            parts = self.dependence.taking_p(name, given.fun, given.jac, given.hess)
        else:
            return given
        varies = parts is not None
        if not (varies or is_asked(given.jac) or is_asked(given.hess)):
            return given
        sparsity = given.finite_diff_jac_sparsity
        made = _Varying(given.fun, given.lb, given.ub, finite_diff_jac_sparsity=sparsity)
        made.finite_diff_rel_step = given.finite_diff_rel_step
        made.keep_feasible = given.keep_feasible
        made.depends_on_p = varies
        wrap = self._taking_q if varies else _ignoring_last
        made.fun, made.jac, made.hess = map(wrap, parts or (given.fun, given.jac, given.hess))
        if is_asked(made.jac) or is_asked(made.hess):
            made.traced = traced = Traced(f"{name}.fun", made.fun, (), self._sizes, self._sample)
            made.fun = traced.value()
            made.jac = made.jac if callable(made.jac) else traced.jacobian()
            made.hess = traced.weighted_hessian() if is_asked(made.hess) else made.hess
        return made


class _Varying(NonlinearConstraint):
    """A nonlinear constraint whose functions take q last."""

    depends_on_p: bool
    traced: Traced | None = None


def traced_rows(constraint: Any) -> tuple[bool, Traced | None]:
    """Whether one of a `Family`'s constraints depends on q, and its form for JAX if it has one."""
    varies = isinstance(constraint, _Varying) and constraint.depends_on_p
    return varies, constraint.traced if varies else None


def has_args(constraint: Mapping[str, Any]) -> bool:
    args = constraint.get("args", ())
    return not (isinstance(args, tuple | list) and not args)


def _given_last(function: Any, last: Any) -> Any:
    return (lambda *given: function(*given, last)) if callable(function) else function


def _ignoring_last(function: Any) -> Any:
    return (lambda *given: function(*given[:-1])) if callable(function) else function
