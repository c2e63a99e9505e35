"""cyipopt's class `Problem`."""

import inspect
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsebox.adapters.callbacks import NAMES, OF_OBJECTIVE, OF_ROWS, BadCallback, Callbacks
from sparsebox.adapters.ipopt import (
    SHARPENED,
    ReturnCode,
    as_text,
    read_options,
    return_code,
    solve_as_ipopt,
    warn_once,
)
from sparsebox.adapters.keywords import IPOPT_INFINITY
from sparsebox.ampl.nl import ON_OBJECTIVES, ON_ROWS, ON_VARIABLES, Suffixes
from sparsebox.core.arrays import finite_vector, real_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.inputs.bounds import parse_sides
from sparsebox.linalg.solver import LinearSolver
from sparsebox.reformulation.statement import Functions, Statement
from sparsebox_kernels.vectors import max_abs

INF = IPOPT_INFINITY
_STOPPED = "The callback asked for a premature termination."


class Problem:
    """Minimise ``objective(x)`` with ``lb <= x <= ub`` and ``cl <= constraints(x) <= cu``.

    It stands in for `cyipopt.Problem`. The stopping test and the sources are those of `minimize`.

    Parameters
    ----------
    n, m : int
        The numbers of variables and of constraints.
    problem_obj : object, optional
        Has cyipopt's callbacks: `objective`, `gradient`, `constraints`, `jacobian`, and if wanted
        `jacobianstructure`, `hessian`, `hessianstructure` and `intermediate`. By default a subclass
        has them itself.
    lb, ub : array_like of shape (n,), optional
        The bounds of x. A lower bound up to -1e19, or an upper one from 1e19, means none.
    cl, cu : array_like of shape (m,), optional
        The bounds of the constraints, likewise. If m > 0, at least one of the two is needed.

    Examples
    --------
    >>> import sparsebox.cyipopt as cyipopt
    >>> class Bowl(cyipopt.Problem):
    ...     objective = lambda self, x: x @ x
    ...     gradient = lambda self, x: 2 * x
    >>> x, info = Bowl(2, 0, lb=[1, -1], ub=[3, 3]).solve([2.0, 2.0])
    >>> x.round(6) + 0, info["status"]
    (array([1., 0.]), 0)
    """

    # Two underscores keep these names from clashing with those of a user's subclass.
    __box: Box
    __rows: Box
    __given: dict[str, Any]
    __kept: LinearSolver

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
    ) -> None:
        if not (isinstance(n, numbers.Integral) and n > 0):
            raise TypeError("n must be a positive integer.")
        if not (isinstance(m, numbers.Integral) and m >= 0):
            raise TypeError("m must be zero or a positive integer.")
        if m and cl is None and cu is None:
            raise ValueError("With constraints, give cl, cu or both.")
        self.__box = _box(lb, ub, n, "lb", "ub")
        self.__rows = _box(cl, cu, m, "cl", "cu") if m else Box(np.empty(0), np.empty(0))
        owner = self if problem_obj is None else problem_obj
        self.__given = {name: getattr(owner, name, None) for name in NAMES}
        for name in OF_OBJECTIVE + OF_ROWS if m else OF_OBJECTIVE:
            if self.__given[name] is None:
                raise ValueError(f"The callback {name!r} must be defined.")
        self.__options: dict[str, Any] = {}
        self.__scaling: Suffixes = {}
        self.__kept = LinearSolver()
        self.__iterate: _Iterate | None = None  # Set only during `solve`.

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set one of Ipopt's options, or of the command's: see docs/ipopt_options.md.

        Parameters
        ----------
        keyword : str or bytes
            The option's name. One that means nothing here is ignored.
        val : str, bytes or number
            Its value. One that is invalid, or would change the answer, raises `TypeError`.
        """
        if not isinstance(val, str | bytes | numbers.Real):
            raise TypeError(f"The option {keyword!r} must be text or a number, not {val!r}.")
        try:
            read_options({keyword: val})
        except ValueError as error:
            raise TypeError(str(error)) from None
        self.__options[as_text(keyword)] = as_text(val)

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Give the factors that the option ``nlp_scaling_method="user-scaling"`` applies.

        Parameters
        ----------
        obj_scaling : float
            The objective's factor. A negative one makes the problem a maximisation.
        x_scaling, g_scaling : array_like, optional
            The factors of the variables and of the constraints. They count only with a `tol`.
        """
        given = [
            (ON_OBJECTIVES, obj_scaling, "obj_scaling", 1),
            (ON_VARIABLES, x_scaling, "x_scaling", self.__box.size),
            (ON_ROWS, g_scaling, "g_scaling", self.__rows.size),
        ]
        self.__scaling = {
            ("scaling_factor", kind): real_vector(value, name, size)
            for kind, value, name, size in given
            if value is not None
        }

    def close(self) -> None:
        """Free the factorisation that is kept for the next solve."""
        self.__kept = LinearSolver()

    @public
    def solve(
        self, x: ArrayLike, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[Vector, dict[str, Any]]:
        """Solve the problem from `x`.

        Parameters
        ----------
        x : array_like of shape (n,)
            The start.
        lagrange : array_like of shape (m,), optional
            The constraints' multipliers, for a warm start.
        zl, zu : array_like of shape (n,), optional
            Not used, since the bounds' multipliers follow from `x` and `lagrange`.

        Returns
        -------
        x : ndarray
            The answer.
        info : dict
            cyipopt's "x", "g", "obj_val", "mult_g", "mult_x_L", "mult_x_U", "status" and
            "status_msg", with Ipopt's codes and signs. "result" is the `Result`, unless a callback
            was malformed or `intermediate` stopped the solve at its start.
        """
        n, m, options = self.__box.size, self.__rows.size, self.__options
        x0 = finite_vector(np.ravel(x), "x", n)
        for name, values, size in (("lagrange", lagrange, m), ("zl", zl, n), ("zu", zu, n)):
            if np.size(values) not in (0, size):
                raise ValueError(f"{name} has {np.size(values)} entries where {size} are expected.")
        duals = finite_vector(np.ravel(lagrange), "lagrange") if np.size(lagrange) else None
        is_exact = options.get("hessian_approximation") != "limited-memory"
        is_exact &= self.__given["hessian"] is not None
        try:
            functions = Callbacks(self.__given, n, m, is_exact)
            statement = Statement(functions, x0, self.__box, self.__rows, multipliers=duals)
            info = self.__solve(replace(statement, has_hessian=is_exact))
        except BadCallback as fault:
            warn_once("sparsebox", str(fault))
            zeros = {"g": m, "mult_g": m, "mult_x_L": n, "mult_x_U": n}
            info = {"x": x0} | {name: np.zeros(size) for name, size in zeros.items()}
            info |= _outcome(np.nan, fault.code, str(fault))
        finally:
            self.__iterate = None
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Vector]:
        """Within `intermediate`, return x, g and the multipliers. They are never scaled."""
        return self.__running("get_current_iterate").values()

    def get_current_violations(self, scaled: bool = False) -> dict[str, Vector]:
        """Within `intermediate`, return the errors in the KKT conditions. They are never scaled."""
        return self.__running("get_current_violations").violations()

    def __running(self, caller: str) -> "_Iterate":
        if self.__iterate is None:
            raise RuntimeError(f"{caller} can only be called during a call to solve.")
        return self.__iterate

    def __solve(self, statement: Statement) -> dict[str, Any]:
        settings, scaling = read_options(self.__options) | SHARPENED, dict(self.__scaling)
        # Unlike a suffix, this factor may be negative, to maximise.
        factor = scaling.pop(("scaling_factor", ON_OBJECTIVES), None)
        if factor is not None and settings["nlp_scaling_method"] == "user-scaling":
            settings["obj_scaling_factor"] = settings.get("obj_scaling_factor", 1) * factor[0]
        intermediate = self.__given["intermediate"]
        self.__iterate = iterate = _Iterate(statement, intermediate, self)
        if intermediate is not None and not iterate.report_start():
            stopped = _outcome(iterate.result.fun, ReturnCode.User_Requested_Stop, _STOPPED)
            return iterate.values() | stopped
        callback = None if intermediate is None else iterate.report
        result = solve_as_ipopt(statement, settings, scaling, self.__kept, callback)
        return final_info(result, statement.functions)


class _Iterate:
    """The latest point of a running solve, in cyipopt's terms."""

    result: Result

    def __init__(self, statement: Statement, intermediate: Any, problem: Problem) -> None:
        self._statement, self._intermediate, self._problem = statement, intermediate, problem
        self._count = 0

    def report_start(self) -> bool:
        """Report iteration 0, as Ipopt does. Return whether to go on."""
        model, functions = self._statement, self._statement.functions
        x = model.box.project(model.x0)
        violation = max_abs(model.row_box.excess(functions.rows(x)))
        slopes = functions.gradient(x)
        known = {"fun": functions.objective(x), "jac": slopes, "constr_violation": violation}
        y, z = np.zeros(model.row_box.size), np.zeros(x.size)
        duals = {"multipliers": [y], "bound_multipliers": z}
        return self._tell(Result(known | duals, x=x, optimality=max_abs(slopes)))

    def report(self, result: Result) -> None:
        if not self._tell(result):
            raise StopIteration

    def values(self) -> dict[str, Vector]:
        return _values(self.result, self._statement.functions)

    def violations(self) -> dict[str, Vector]:
        at, model = self.values(), self._statement
        x, g, y = at["x"], at["g"], at["mult_g"]
        box, rows = model.box, model.row_box
        slopes = self.result.jac + model.functions.jacobian(x).T @ y
        with np.errstate(invalid="ignore"):
            products = {
                "compl_x_L": at["mult_x_L"] * (x - box.lb),
                "compl_x_U": at["mult_x_U"] * (box.ub - x),
                "compl_g": np.where(rows.fixed, 0.0, y * (np.where(y > 0, rows.ub, rows.lb) - g)),
            }
        return {name: np.nan_to_num(value) for name, value in products.items()} | {
            "x_L_violation": np.zeros(x.size),
            "x_U_violation": np.zeros(x.size),
            "g_violation": np.abs(rows.excess(g)),
            "grad_lag_x": slopes + self.result.bound_multipliers,
        }

    def _tell(self, result: Result) -> bool:
        """Call `intermediate`, with zero for the figures that only Ipopt's method has."""
        step = max_abs(result.x - self.result.x) if self._count else 0.0
        errors = result.fun, result.constr_violation, result.optimality
        arguments = [0, self._count, *errors, 0.0, step, 0.0, 0.0, 0.0, 0]
        self.result = result
        self._count += 1
        try:
            inspect.signature(self._intermediate).bind(*arguments)
        except TypeError:  # cyipopt's longer signature ends with the problem.
            arguments.append(self._problem)
        return (answer := self._intermediate(*arguments)) is None or bool(answer)


def final_info(result: Result, functions: Functions) -> dict[str, Any]:
    """cyipopt's dictionary `info`, with the `Result` added."""
    code = return_code(result)
    message = _STOPPED if code is ReturnCode.User_Requested_Stop else result.message
    return _values(result, functions) | _outcome(result.fun, code, message) | {"result": result}


def _outcome(objective: float, code: ReturnCode, message: str) -> dict[str, Any]:
    return {"obj_val": objective, "status": code.value, "status_msg": message.encode()}


def _values(result: Result, functions: Functions) -> dict[str, Vector]:
    """x, g and the multipliers. Those of a bound are nonzero only where it holds x."""
    sign = -1.0 if result.get("is_maximum") else 1.0
    z = sign * result.bound_multipliers
    return {
        "x": result.x.copy(),
        "g": functions.rows(result.x),
        "mult_g": np.concatenate([np.empty(0), *result.multipliers]),
        "mult_x_L": sign * np.maximum(-z, 0.0),
        "mult_x_U": sign * np.maximum(z, 0.0),
    }


def infinite_beyond(side: Vector, absent: float) -> Vector:
    """Put `absent`, which is -inf or inf, where a bound reaches Ipopt's infinity on that side."""
    return np.where(side * np.sign(absent) >= INF, absent, side)


def _box(lower: Any, upper: Any, size: int, *names: str) -> Box:
    sides = []
    for given, name, absent in zip((lower, upper), names, (-np.inf, np.inf), strict=True):
        side = np.full(size, absent) if given is None else real_vector(np.ravel(given), name, size)
        sides.append(infinite_beyond(side, absent))
    return parse_sides(sides[0], sides[1], size, " and ".join(names))
