"""The driver of `sparsebox.openmdao`."""

from typing import Any

import numpy as np
import openmdao.api as om
import scipy.sparse as sp
from openmdao.core.driver import Driver, RecordingDebugging
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsebox.api.minimize import minimize
from sparsebox.core.result import Result
from sparsebox.core.types import Vector

_SUPPORTED = (
    *("optimization", "gradients", "simultaneous_derivatives"),
    *(f"{kind}_constraints" for kind in ("inequality", "equality", "two_sided", "linear")),
)
_UNSUPPORTED = "multiple_objectives", "integer_design_vars", "distributed_design_vars"


class SparseboxDriver(Driver):
    """Optimise a model by `minimize`, with sparse total derivatives.

    Parameters
    ----------
    **options
        The driver's options. `tol` and `maxiter` are those of `minimize`, and `disp` is its
        `verbose`.

    Attributes
    ----------
    opt_settings : dict
        Further arguments of `minimize`, which override the options.
    outcome : Result or None
        The result of the last run.

    Examples
    --------
    >>> import openmdao.api as om
    >>> from sparsebox.openmdao import SparseboxDriver
    >>> problem = om.Problem(driver=SparseboxDriver(), reports=False)
    >>> _ = problem.model.add_subsystem("bowl", om.ExecComp("f = (x - 3)**2"), promotes=["*"])
    >>> problem.model.add_design_var("x", upper=2.0)
    >>> problem.model.add_objective("f")
    >>> problem.setup().run_driver().success, problem["x"]
    (True, array([2.]))
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (*_SUPPORTED, *_UNSUPPORTED):
            self.supports[feature] = feature in _SUPPORTED
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.outcome: Result | None = None
        self.fail, self._total_jac_format = False, "array"

    def _declare_options(self) -> None:
        self.options.declare("tol", None, allow_none=True, desc="As in sparsebox.minimize.")
        self.options.declare("maxiter", None, allow_none=True, desc="As in sparsebox.minimize.")
        self.options.declare("disp", 0, types=(int, bool), desc="The `verbose` of minimize.")

    def _get_name(self) -> str:
        return "sparsebox"

    def get_exit_status(self) -> str:
        return "FAIL" if self.fail else "SUCCESS"

    def run(self) -> bool:
        """Optimise, and return whether that failed."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        if len(self._objs) > 1 or not self._designvars:
            raise RuntimeError("sparsebox needs one objective, and some design variables.")
        self._run_model()
        x0 = self._x = _joined(self.get_design_var_values().values())
        self._slopes: Any = None
        linear = [name for name, meta in self._cons.items() if meta.get("linear")]
        self._curved = [name for name in self._cons if name not in linear]
        constraints = [self._linear_rows(linear, x0)] if linear else []
        self._problem().get_total_coloring(self._coloring_info, run_model=False)
        if self._curved:
            sides = self._sides("constraint", self._cons, self._curved)
            rows, slopes = (lambda x: self._values(x)[1:]), (lambda x: self._totals(x)[1])
            constraints.append(NonlinearConstraint(rows, *sides, slopes))
        bounds = Bounds(*self._sides("design_var", self._designvars, list(self._designvars)))
        self.outcome = self._minimize(x0, bounds, constraints)
        self._values(self.outcome.x)
        self.fail = not self.outcome.success
        return self.fail

    def _minimize(self, x0: Vector, bounds: Bounds, constraints: list[Any]) -> Result:
        given = {name: self.options[name] for name in ("tol", "maxiter")}
        given |= {"verbose": int(self.options["disp"]), "hess": "limited-memory"}
        return minimize(
            lambda x: self._values(x)[0],
            x0,
            jac=lambda x: self._totals(x)[0],
            bounds=bounds,
            constraints=constraints,
            **given | self.opt_settings,
        )

    def _run_model(self) -> None:
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            with self._problem().model._relevance.nonlinear_active("iter"):
                self._run_solve_nonlinear()
        self._has_failed = False

    def _values(self, x: Vector) -> Vector:
        """The objective, and then the nonlinear constraints."""
        if not np.array_equal(x, self._x):
            self._x, self._slopes = x.copy(), None
            self._set(x)
            try:
                self._run_model()
            except om.AnalysisError:
                self._has_failed = True
        rows = self.get_constraint_values()
        values = _joined([*self.get_objective_values().values(), *map(rows.get, self._curved)])
        return values * np.nan if self._has_failed else values

    def _totals(self, x: Vector) -> tuple[Vector, sp.csr_array]:
        if self._slopes is None or not np.array_equal(x, self._x):
            self._values(x)
            responses = [*self._objs, *self._curved]
            totals = self._compute_totals(responses, list(self._designvars), "array")
            totals = totals * np.nan if self._has_failed else totals
            self._slopes = totals[0].copy(), sp.csr_array(totals[1:])
        return self._slopes

    def _linear_rows(self, names: list[str], x0: Vector) -> LinearConstraint:
        matrix = sp.csr_array(self._compute_totals(names, list(self._designvars), "array"))
        offset = _joined(map(self.get_constraint_values().get, names)) - matrix @ x0
        lower, upper = self._sides("constraint", self._cons, names)
        return LinearConstraint(matrix, lower - offset, upper - offset)

    def _set(self, x: Vector) -> None:
        if hasattr(self, "_set_design_vars"):  # Only newer releases take the whole vector.
            self._vectors["design_var"].set_data(x, driver_scaling=True)
            return self._set_design_vars(driver_scaling=True)
        ends = np.cumsum([meta["size"] for meta in self._designvars.values()])
        for name, part in zip(self._designvars, np.split(x, ends[:-1]), strict=True):
            self.set_design_var(name, part)

    def _sides(self, kind: str, metas: dict[str, Any], names: list[str]) -> tuple[Vector, Vector]:
        """The scaled bounds, which each release of OpenMDAO keeps in another place."""
        scaler = getattr(self, "_autoscaler", None)
        scaled = None if scaler is None else scaler.get_bounds_scaling(kind)
        lowers, uppers = [], []
        for name in names:
            meta = metas[name]
            if scaled is None:
                lower, upper, equals = map(meta.get, ("lower", "upper", "equals"))
            else:
                lower, upper, equals = scaled[name].lower, scaled[name].upper, scaled[name].equals
            if equals is not None:
                lower = upper = equals
            size = meta["size"]
            lowers.append(np.broadcast_to(np.ravel(-np.inf if lower is None else lower), size))
            uppers.append(np.broadcast_to(np.ravel(np.inf if upper is None else upper), size))
        return np.concatenate(lowers), np.concatenate(uppers)


def _joined(parts: Any) -> Vector:
    return np.concatenate([np.ravel(part) for part in parts])
