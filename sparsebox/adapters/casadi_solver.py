"""Stand-ins for CasADi's `nlpsol` and `Opti.solve`."""

import sys
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsebox.adapters.clients import load_client
from sparsebox.adapters.ipopt import (
    ReturnCode,
    read_options,
    return_code,
    solve_as_ipopt,
    warn_once,
)
from sparsebox.autodiff.casadi_functions import CasadiFunctions, column
from sparsebox.core.arrays import finite_vector, real_vector
from sparsebox.core.interrupts import public
from sparsebox.core.options import check_choice
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.inputs.bounds import parse_sides
from sparsebox.linalg.solver import LinearSolver
from sparsebox.reformulation.statement import Statement

casadi = load_client("casadi", "3.6.5")

_DEFAULTS = {"x0": 0.0, "p": 0.0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}
_DEFAULTS |= {"lam_x0": 0.0, "lam_g0": 0.0}
_ONLY_STEERING = {"expand", "print_time", "record_time", "verbose", "error_on_fail", "discrete"}
_CONSTANT_ROW_TOL = 1e-8  # With no variables, a row may miss its bounds by this much.


def nlpsol(
    name: str, solver: str, nlp: Mapping[str, Any], opts: Mapping[str, Any] | None = None
) -> "Nlpsol":
    """Stand in for `casadi.nlpsol`, with the stopping test and the sources of `minimize`.

    Parameters
    ----------
    name : str
        What the solver's `name()` returns.
    solver : str
        Not used, so it may stay "ipopt".
    nlp : dict
        The expressions "x", "f", "g" and "p".
    opts : dict, optional
        CasADi's "expand" and "error_on_fail", and Ipopt's options under "ipopt".

    Returns
    -------
    callable
        It takes and returns what CasADi's solver does, but for numbers only, and has `stats()`. It
        keeps its derivatives and their analysis from call to call.

    Examples
    --------
    >>> import casadi, sparsebox.casadi
    >>> x = casadi.SX.sym("x", 2)
    >>> solver = sparsebox.casadi.nlpsol("S", "ipopt", {"x": x, "f": x[0] + x[1], "g": x.T @ x})
    >>> round(float(solver(ubg=2)["f"]), 5), solver.stats()["success"]
    (-2.0, True)
    """
    return Nlpsol(name, nlp, opts or {})


class Nlpsol:
    def __init__(self, name: str, nlp: Mapping[str, Any], opts: Mapping[str, Any]) -> None:
        self._name, self._raises = name, opts.get("error_on_fail", False)
        self._settings, self._is_exact = _read(opts)
        self._stats: dict[str, Any] = {}
        if not isinstance(nlp, Mapping) or "x" not in nlp:
            raise TypeError("nlp must be a dict with the variables 'x', as for casadi.nlpsol.")
        x, p, f, g = _expressions(nlp, opts.get("expand", False))
        n, m = x.numel(), g.numel()
        self._kept = LinearSolver()
        self._sizes = {key: m if "g" in key else n for key in _DEFAULTS} | {"p": p.numel()}
        self._functions = CasadiFunctions.of({"x": x, "p": p, "f": f, "g": g}, np.zeros(p.numel()))
        y = type(x).sym("y", m)
        by_p = casadi.gradient(f + casadi.dot(y, g), p)
        self._outputs = casadi.Function("outputs", [x, p, y], [f, g, -by_p])

    def name(self) -> str:
        return self._name

    def stats(self) -> dict[str, Any]:
        return dict(self._stats)

    @public
    def __call__(self, *in_order: Any, **named: Any) -> Any:
        began = time.perf_counter()
        given = dict(zip(_DEFAULTS, in_order, strict=False)) | named
        for key in given:
            check_choice("argument", key, _DEFAULTS)
        data = {key: self._vector(given.get(key), key) for key in _DEFAULTS}
        result, code = self._solve(data)
        x = casadi.DM(result.x)
        y = casadi.DM(result.get("multipliers", [np.zeros(self._functions.m)])[0])
        z = casadi.DM(result.get("bound_multipliers", np.zeros(self._functions.n)))
        f, g, by_p = self._outputs(x, data["p"], y)
        self._stats = {
            "success": code in (ReturnCode.Solve_Succeeded, ReturnCode.Solved_To_Acceptable_Level),
            "return_status": code.name,
            "iter_count": result.nit,
            "t_wall_total": time.perf_counter() - began,
        }
        if self._raises and not self._stats["success"]:
            raise RuntimeError(f"The solve failed with {code.name}.")
        answer = {"x": x, "f": f, "g": g, "lam_x": z, "lam_g": y, "lam_p": by_p}
        return tuple(answer.values()) if in_order else answer

    def _solve(self, data: dict[str, Vector]) -> tuple[Result, ReturnCode]:
        functions, x0 = self._functions.with_parameters(data["p"]), data["x0"]
        rows = parse_sides(data["lbg"], data["ubg"], functions.m, "lbg and ubg")
        if not functions.n:
            holds = (np.abs(rows.excess(functions.rows(x0))) <= _CONSTANT_ROW_TOL).all()
            code = ReturnCode.Solve_Succeeded if holds else ReturnCode.Infeasible_Problem_Detected
            return Result(x=x0, nit=0), code
        box = parse_sides(data["lbx"], data["ubx"], functions.n, "lbx and ubx")
        duals = data["lam_g0"] if data["lam_g0"].any() or data["lam_x0"].any() else None
        statement = Statement(
            functions,
            finite_vector(x0, "x0"),
            box,
            rows,
            multipliers=duals,
            has_hessian=self._is_exact,
        )
        result = solve_as_ipopt(statement, self._settings, kept=self._kept)
        return result, return_code(result)

    def _vector(self, value: Any, key: str) -> Vector:
        size, value = self._sizes[key], getattr(value, "cat", value)  # of a casadi.tools struct
        if isinstance(value, casadi.SX | casadi.MX):
            raise TypeError(f"{key} is symbolic, but this solver takes numbers only.")
        vector = np.empty(0) if value is None else real_vector(column(value), key)
        if vector.size <= 1:
            return np.full(size, vector[0] if vector.size else _DEFAULTS[key])
        return real_vector(vector, key, size)


def _read(opts: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """Return the settings, and whether the exact Hessian is to be used."""
    if any(opts.get("discrete", ())):
        raise ValueError("discrete would change the answer: sparsebox has no integer variables.")
    ipopt = dict(opts.get("ipopt", {}))
    for key, value in opts.items():
        if key.startswith("ipopt."):
            ipopt[key.removeprefix("ipopt.")] = value
        elif key != "ipopt" and key not in _ONLY_STEERING:
            warn_once("sparsebox", f"CasADi's option {key} is ignored.")
    return read_options(ipopt), ipopt.get("hessian_approximation") != "limited-memory"


def _expressions(nlp: Mapping[str, Any], expands: bool) -> list[Any]:
    parts = {key: getattr(value, "cat", value) for key, value in nlp.items()}
    for key in parts:
        check_choice("key in nlp", key, ("x", "p", "f", "g"))
    kinds = [type(part) for part in parts.values() if isinstance(part, casadi.SX | casadi.MX)]
    kind = kinds[0] if kinds else casadi.SX
    x, p, g = (casadi.vec(kind(parts[key])) if key in parts else kind(0, 1) for key in "xpg")
    x = x if x.numel() else kind.sym("x", 0)
    p = p if p.numel() else kind.sym("p", 0)
    f = kind(parts.get("f", 0))
    if expands and kind is casadi.MX:
        function = casadi.Function("nlp", [x, p], [f, g]).expand()
        x, p = function.sx_in()
        f, g = function.call([x, p])
    return [x, p, f, g]


def solve(opti: Any, opts: Mapping[str, Any] | None = None) -> Any:
    """Stand in for ``opti.solve()``.

    As in CasADi, a failure raises `RuntimeError`, whose `debug` stands in for `opti.debug`. `opti`
    itself holds no answer. A second solve, with other parameters or starts, builds nothing again.

    Parameters
    ----------
    opti : casadi.Opti
        The problem, with its parameters' values and its start.
    opts : dict, optional
        As for `nlpsol`. What was given to ``opti.solver`` is not read.

    Returns
    -------
    object
        With CasADi's `value`, `value_variables`, `value_parameters` and `stats`.

    Examples
    --------
    >>> import casadi, sparsebox.casadi
    >>> opti = casadi.Opti()
    >>> x = opti.variable()
    >>> opti.minimize((x - 2) ** 2)
    >>> opti.subject_to(x <= 1)
    >>> round(sparsebox.casadi.solve(opti).value(x), 5)
    1.0
    """
    nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
    solved = opti.advanced  # CasADi gives a copy, and no way to mark `opti` as solved.
    solved.bake()
    if any(getattr(solved.get_meta(symbol), "domain", 0) for symbol in casadi.symvar(opti.x)):
        raise ValueError('sparsebox has no integer variables. Set their domain to "real".')
    # An expression's hash is its address, so `nlp` is stored with the solver to keep it alive.
    form = list(map(hash, nlp.values())), repr(opts)
    if getattr(opti, "_sparsebox", (None,))[0] != form:
        opti._sparsebox = form, Nlpsol("opti", nlp, {**(opts or {}), "error_on_fail": False}), nlp
    solver, start = opti._sparsebox[1], opti.initial()
    data = {name: opti.value(getattr(opti, name)) for name in ("lbg", "ubg", "p")}
    answer = solver(x0=opti.value(opti.x, start), lam_g0=opti.value(opti.lam_g, start), **data)
    if hasattr(opti, "x_linear_scale"):  # `res` expects the answer to the scaled problem.
        answer["x"] = (answer["x"] - opti.x_linear_scale_offset) / opti.x_linear_scale
        answer["lam_g"] *= opti.g_linear_scale / opti.f_linear_scale
    solved.res(answer)
    solved.stats = solver.stats
    if not solver.stats()["success"]:
        error = RuntimeError(f"The solve failed with {solver.stats()['return_status']}.")
        error.debug = solved  # type: ignore[attr-defined]
        raise error
    return solved


def replace_ipopt() -> None:
    """Make `casadi.nlpsol` give sparsebox where it is asked for "ipopt".

    Call it before importing a package that makes its own solvers, since that may keep the function
    that it found. It warns if do-mpc has been imported already.
    """
    usual = getattr(casadi.nlpsol, "usual", casadi.nlpsol)
    if usual is casadi.nlpsol and "do_mpc" in sys.modules:
        warnings.warn("do_mpc keeps Ipopt: call replace_ipopt() before importing it.", stacklevel=2)

    def either(name: str, solver: str, *rest: Any, **named: Any) -> Any:
        return (nlpsol if solver == "ipopt" else usual)(name, solver, *rest, **named)

    either.usual = usual  # type: ignore[attr-defined]
    casadi.nlpsol = casadi.casadi.nlpsol = either
    if "casadi.tools" in sys.modules:
        casadi.tools.nlpsol = either
