"""The nonlinear solver of `sparsebox.openmdao`."""

from typing import Any

import numpy as np
import openmdao.api as om
import scipy.sparse as sp
from openmdao.recorders.recording_iteration_stack import Recording
from scipy.optimize import Bounds

from sparsebox.api.root import root
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.linalg.solver import LinearSolver

_MAX_POLISH_STEPS = 5  # At a verified root, each of Newton's steps gains digits or meets rounding.


class SparseboxSolver(om.NewtonSolver):
    """Solve a system's residuals by `root`, within the bounds of its outputs.

    It works in OpenMDAO's scaled units, so `ref` and `res_ref` count. Success is that of `root`'s
    default test.

    Parameters
    ----------
    **options
        Those of OpenMDAO's `NewtonSolver`, such as `iprint` and `err_on_non_converge`. `maxiter` is
        1000 by default. `atol` and `rtol` ask for further digits, where rounding allows them.

    Attributes
    ----------
    result : Result or None
        The result of the last solve.

    Examples
    --------
    >>> import openmdao.api as om
    >>> from sparsebox.openmdao import SparseboxSolver
    >>> problem = om.Problem(reports=False)
    >>> balance = om.BalanceComp("x", val=1.0, rhs_val=8.0, lower=0.0)
    >>> _ = problem.model.add_subsystem("balance", balance, promotes=["*"])
    >>> _ = problem.model.add_subsystem("cube", om.ExecComp("y = x**3"), promotes=["*"])
    >>> problem.model.connect("y", "lhs:x")
    >>> problem.model.nonlinear_solver = SparseboxSolver(iprint=-1)
    >>> problem.setup().run_model()
    >>> problem["x"].round(6)
    array([2.])
    """

    SOLVER = "NL: sparsebox"

    def __init__(self, **options: Any) -> None:
        super().__init__(**{"solve_subsystems": False, "maxiter": 1000} | options)
        self.result: Result | None = None
        self._kept = LinearSolver()

    def _setup_solvers(self, system: Any, depth: int) -> None:
        # This solver makes OpenMDAO assemble the Jacobian. It factors only under the complex step.
        self.linear_solver = om.DirectSolver(assemble_jac=not system.matrix_free)
        super()._setup_solvers(system, depth)

    def _solve(self) -> None:
        if self._system().under_complex_step:
            return super()._solve()
        self._iter_count = 0
        self._mpi_print_header()
        self._norm0, norm = self._iter_initialize()
        self._mpi_print(0, norm, norm / self._norm0)
        states, name = _States(self), self._system().pathname
        if not states.start.size:
            return None
        if not np.isfinite(states.start).all():
            cause = "starts at inf or NaN. Give each output a finite value."
            return self.report_failure(f"Solver '{self.SOLVER}' on '{name}' {cause}")
        given: dict[str, Any] = {"jac": states.jacobian, "bounds": states.bounds}
        given |= {"linear_solver": self._kept, "callback": self._record}
        result = root(states.residuals, states.start, maxiter=self.options["maxiter"], **given)
        wanted = max(self.options["atol"], self.options["rtol"] * self._norm0)
        if result.success and np.linalg.norm(result.fun) > wanted:
            limits: Any = {"tol": wanted / result.x.size**0.5, "maxiter": _MAX_POLISH_STEPS}
            sharper = root(states.residuals, result.x, **limits, **given)
            result = sharper if sharper.success else result
        states.residuals(result.x)
        self.result = result
        if not result.success:
            self.report_failure(f"Solver '{self.SOLVER}' on system '{name}': {result.message}")
        return None

    def _record(self, result: Result) -> None:
        self._iter_count += 1
        norm = float(np.linalg.norm(result.fun))
        with Recording(type(self).__name__, self._iter_count, self) as record:
            record.abs, record.rel = norm, norm / self._norm0
        self._mpi_print(self._iter_count, norm, norm / self._norm0)


class _States:
    """The scaled outputs of a system, but for the independent ones, as the unknowns of `root`."""

    def __init__(self, solver: Any) -> None:
        self._solver, self._system = solver, solver._system()
        columns = []
        for name, value in self._system._outputs._abs_item_iter():
            meta = self._system._var_abs2meta["output"][name]
            is_free = "openmdao:indep_var" not in meta["tags"]
            lower = -np.inf if meta["lower"] is None else meta["lower"]
            upper = np.inf if meta["upper"] is None else meta["upper"]
            own = is_free, lower, upper, meta["ref0"], meta["ref"]
            columns.append([np.broadcast_to(np.ravel(part), value.size) for part in own])
        are_free, lower, upper, ref0, ref = map(np.concatenate, zip(*columns, strict=True))
        self._free = free = np.flatnonzero(are_free)
        sides = (np.array([lower, upper]) - ref0) / (ref - ref0)
        self.bounds = Bounds(*np.sort(sides, axis=0)[:, free])  # A negative scale swaps them.
        self.start = self._system._outputs.asarray()[free]
        self._at: Vector | None = None

    def residuals(self, x: Vector) -> Vector:
        self._system._outputs.asarray()[self._free], self._at = x, x
        try:
            self._solver._run_apply()
        except om.AnalysisError:
            return np.full(x.size, np.nan)
        return self._system._residuals.asarray()[self._free]

    def jacobian(self, x: Vector) -> Any:
        system, free = self._system, self._free
        if not np.array_equal(x, self._at):  # type: ignore[arg-type]
            self.residuals(x)
        # As in Newton's solver, a group that approximates its totals still gives its partials here.
        approximates, system._owns_approx_jac = system._owns_approx_jac, False
        try:
            system._linearize(sub_do_ln=False)
            if system.matrix_free:
                return self._solver.linear_solver._build_mtx()[np.ix_(free, free)]
            matrix = sp.csr_array(system._get_assembled_jac().get_dr_do_matrix())
        finally:
            system._owns_approx_jac = approximates
        of_outputs, of_residuals = map(sp.diags_array, self._units())
        return (of_residuals.power(-1) @ matrix @ of_outputs).tocsr()[free][:, free]

    def _units(self) -> tuple[Vector, Vector]:
        """The physical size of one scaled unit, for each output and each residual."""
        vectors = outputs, residuals = self._system._doutputs, self._system._dresiduals
        for vector in vectors:
            vector.set_val(1.0)
        with self._system._unscaled_context(outputs=[outputs], residuals=[residuals]):
            units = outputs.asarray(copy=True), residuals.asarray(copy=True)
        for vector in vectors:
            vector.set_val(0.0)
        return units
