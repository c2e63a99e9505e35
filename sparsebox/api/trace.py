"""The public function that follows a branch of solutions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sparsebox.api.conditions import SquareSystem, check_function, prepare
from sparsebox.api.minimize import minimize
from sparsebox.api.prepared import Prepared
from sparsebox.api.run import Run, read_limits
from sparsebox.api.sensitivity import check_arguments, sizes_of, without_p
from sparsebox.continuation.endings import Endings
from sparsebox.continuation.follower import Event, Follower, Pace
from sparsebox.core.arrays import finite_vector, real_vector
from sparsebox.core.interrupts import call_user, current_interruption, public
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import check_number
from sparsebox.core.progress import Progress
from sparsebox.core.result import Result
from sparsebox.core.status import LIMITS, Status, Stop
from sparsebox.core.types import Indices, Vector
from sparsebox.inputs.constraints import as_list
from sparsebox.inputs.function import check_callable
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.solver import LinearSolver
from sparsebox.sensitivities.branch import UsersCurve
from sparsebox.sensitivities.dependence import Parameters
from sparsebox.sensitivities.family import Family
from sparsebox_kernels.vectors import max_abs

_MAX_POINTS = 10_000
_MIN_STEP = 1e-9  # of the span; a shorter step is lost in the error of the points
_TURN = 0.15  # radians from point to point, which draws a smooth picture
_TOLERANCE = 1e-4  # The next correction is about the square of this, and the verdict checks it.
_MANY_BOUNDS = 2000  # With more, locating every kink would take too many solves.
_MAX_NEARBY_ITERATIONS = 200  # Beyond a fold, a solve at fixed p has nothing near to find.
_SAME_POINT = 1e-8  # Events so close together share one point of the branch.

_NO_DIRECTION = (
    "The derivatives at the first point give no direction. Start at another p, where they are "
    "finite and the Jacobian is regular."
)
_NO_STEP = (
    "No step beyond p = {:.8g} gave a verified point. The functions may have a jump or a corner "
    "there, or the Jacobian may be singular."
)


class Branch(OptimizeResult):
    """What `trace` returns."""

    def __repr__(self) -> str:
        events = ", ".join(f"{event.kind} at {event.p:.8g}" for event in self.events[:6])
        more = ", ..." if len(self.events) > 6 else ""
        return f"<Branch of {self.p.size} points: {self.message} Events: {events or 'none'}{more}>"


@public
def trace(
    function: Callable[..., Result],
    fun: Callable[..., Any],
    x0: ArrayLike,
    span: tuple[float, float],
    *,
    start: float | None = None,
    at: ArrayLike = (),
    keep: Callable[[Any, float], Any] | None = None,
    max_step: float = 0.05,
    **arguments: Any,
) -> Branch:
    """Follow the solutions of ``function(fun, x0, args=(p,), **arguments)`` as p varies.

    Pseudo-arclength steps [1]_ pass folds, and kinks where a bound becomes active or inactive. Each
    point has passed the test of success of `root`, or else of `mcp`. For `minimize` that is applied
    to the KKT conditions, so past a fold or a branch point x may be a saddle.

    Parameters
    ----------
    function : {root, mcp, minimize}
        With `root`, there must be as many equations as variables.
    fun : callable
        ``fun(x, p)``, for a number p. As in `sensitivity`, derivatives take p last too, and so may
        constraints.
    x0 : array_like
        The start of the first solve.
    span : (float, float)
        p sets out from the first value towards the second. The branch ends where it reaches either.
    start : float, optional
        Another p to set out from, between the two.
    at : array_like, optional
        Values of p to land on exactly, each time that the branch passes them.
    keep : callable, optional
        ``keep(x, p)`` returns what to store in place of x, such as its maximum.
    max_step : float
        The longest step, as a share of the span and of the range of x.
    **arguments
        Those of `function`. The limits hold for the whole branch, and `maxiter` counts its points
        (default 10000). `callback` gets each point, as a `Result` with ``x``, ``p`` and ``events``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``p`` and ``x`` have a row for each point. Each of the ``events`` has the ``index`` and the
        ``p`` of its point, the ``variables`` concerned, and a ``kind``: "fold", "kink", "branch
        point" or "bound". ``success`` means that the branch reached an end of the span or a bound,
        or closed. Otherwise ``status`` and ``message`` say why it stopped.

    References
    ----------
    .. [1] H. B. Keller, "Numerical solution of bifurcation and nonlinear eigenvalue problems",
       1977.

    Examples
    --------
    >>> import sparsebox
    >>> branch = sparsebox.trace(sparsebox.root, lambda x, p: x**3 - 3 * x - p, [-3.0], (-5, 5))
    >>> [(event.kind, round(event.p, 6)) for event in branch.events]
    [('fold', 2.0), ('fold', -2.0)]
    """
    check_function(function)
    check_arguments(function, arguments)
    first, last = map(float, finite_vector(span, "span", 2))
    start = first if start is None else check_number("start", start)
    stops = _stops(first, last, start, at)
    if not 0 < check_number("max_step", max_step) <= 1:
        raise ValueError(f"max_step must lie between 0 and 1, not {max_step}.")
    if "args" in arguments:
        raise TypeError("args is not taken, since p is the one argument. Bind others to fun.")
    record = _Record(keep, arguments.pop("callback", None), arguments.pop("verbose", 0))
    asked = arguments.get
    limits = read_limits(asked("maxiter"), asked("max_nfev"), asked("max_time"), None, _MAX_POINTS)
    q = np.array([start])
    prepared = _prepare(function, fun, x0, q, arguments | {"maxiter": None})
    settings = replace(prepared.settings, limits=limits)
    if prepared.box.fixed.all():
        raise ValueError("The bounds fix every variable, so there is no branch to follow.")
    if not (result := prepared.solve()).success:
        return record.branch(result.status, f"The first solve failed. {result.message}")
    run = Run(settings)
    run.monitor.continue_from(result)
    square = SquareSystem(function, prepared, run)
    try:
        with np.errstate(all="ignore"):
            tracing = _Tracing(prepared, square, q, (first, last), record)
            return record.branch(*tracing.follow(result, stops, max_step))
    except Stop as stop:
        return record.branch(stop.status, "")
    except BaseException as error:
        if not current_interruption().explains(error):
            raise
        return record.branch(Status.INTERRUPTED, "")
    finally:
        square.close()
        run.algebra.close()


def _stops(first: float, last: float, start: float, at: Any) -> Vector:
    if first == last:
        raise ValueError("span must have two different values.")
    low, high, wanted = min(first, last), max(first, last), real_vector(at, "at")
    if not low <= start <= high or start == last:
        raise ValueError(f"start must lie in the span, short of its end, but it is {start}.")
    if (outside := ~((low <= wanted) & (wanted <= high))).any():
        raise ValueError(f"at[{outside.argmax()}] = {wanted[outside][0]} is outside the span.")
    return np.unique([first, last, start, *wanted])


def _prepare(function: Any, fun: Any, x0: Any, q: Vector, arguments: dict[str, Any]) -> Prepared:
    """Prepare the problem so that all its functions read p from q."""
    if "constraints" in arguments:
        arguments["constraints"] = [without_p(c, q[0]) for c in as_list(arguments["constraints"])]
    parameters = Parameters(
        q, lambda q: q[0], lambda p: None if np.ndim(p) else np.array([p], float)
    )
    family = Family(fun, arguments, function is minimize, sizes_of(x0), parameters)
    given: dict[str, Any] = family.arguments | {"args": (q,)}
    given["linear_solver"] = LinearSolver._of(given.get("linear_solver", "auto"))
    if function is minimize:
        given["constraints"] = family.constraints_at(q)
    return prepare(function, family.fun, x0, given)


class _Tracing:
    def __init__(
        self,
        prepared: Prepared,
        square: SquareSystem,
        q: Vector,
        span: tuple[float, float],
        record: "_Record",
    ) -> None:
        self._prepared, self._square, self._span, self._record = prepared, square, span, record
        self._system = square.system
        self._start = q[0]
        self._curve = UsersCurve(square.system, q, span, prepared.settings.tol, self._solve_at)

    def follow(self, first: Result, stops: Vector, max_step: float) -> tuple[Status, str]:
        z = self._square.unknowns(first.x, first.get("multipliers"))
        try:
            follower = self._set_out(z, stops, max_step)
        except Singular:
            return Status.STALLED, _NO_DIRECTION
        endings = Endings(follower, stops, max_abs(z))
        for events in follower.stations():
            moved = follower.metric.largest(follower.at.value.u - self._curve.last.u)
            is_same = bool(events) and moved <= _SAME_POINT
            self._curve.last = follower.at.value
            self._add(events, is_same)
            self._share_unit(follower)
            if ending := endings.check(events, is_same, has_left=self._record.count > 1):
                return ending
        return Status.STALLED, _NO_STEP.format(follower.at.y[-1])

    def _set_out(self, z: Vector, stops: Vector, max_step: float) -> Follower:
        system, curve = self._system, self._curve
        curve.last = value = curve.evaluate(np.append(z, self._start))
        system.monitor.begin(value.point)
        self._add([], is_same=False)
        bounds = int(np.count_nonzero(np.isfinite(system.box.lb) | np.isfinite(system.box.ub)))
        has_many = system.complementary and bounds > _MANY_BOUNDS
        begin, end = self._span
        return Follower(
            curve,
            value,
            stops,
            way=np.sign(end - begin),
            pace=Pace(_MIN_STEP, max_step, _TURN, _TOLERANCE, groups_kinks=has_many, locates=True),
            units=system.box.units,
            width=abs(end - begin),
            guess_size=max_abs(self._prepared.sizes.x0),
        )

    def _share_unit(self, follower: Follower) -> None:
        """Without `x_scale`, finite differences would take tiny variables to have the size 1."""
        if self._prepared.sizes.units is None:
            sizes = self._square.sizes
            sizes.units = np.full(sizes.start.size, min(1.0, follower.metric.units[:-1].max()))

    def _add(self, events: list[Event], is_same: bool) -> None:
        value = self._curve.last
        index, x = self._system.free.index, self._square.x(value.u[:-1])
        named = [e if index is None else e._replace(variables=index[e.variables]) for e in events]
        self._record.add(self._system.monitor, x, value, named, is_same)

    def _solve_at(self, z: Vector) -> Vector | None:
        monitor, prepared = self._system.monitor, self._prepared
        limits = replace(monitor.limits_left(), maxiter=_MAX_NEARBY_ITERATIONS)
        prepared.settings = replace(prepared.settings, limits=limits)
        result = prepared.solve({"x0": self._square.x(z), "warm_start": None})
        monitor.nfev += result.nfev
        if not result.success:
            return None
        return self._square.unknowns(result.x, result.get("multipliers"))


class _Record:
    """Collects the branch, and shows it to the user as it grows."""

    def __init__(self, keep: Any, callback: Any, verbose: int) -> None:
        for name, function in (("keep", keep), ("callback", callback)):
            if function is not None:
                check_callable(name, function)
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
        self._keep, self._callback = keep, callback
        self._progress = Progress(verbose) if verbose else None
        self._p: list[float] = []
        self._x: list[Any] = []
        self._events: list[OptimizeResult] = []

    @property
    def count(self) -> int:
        return len(self._p)

    def add(self, monitor: Monitor, x: Any, value: Any, events: list[Event], is_same: bool) -> None:
        if not is_same:
            p = float(value.u[-1])
            kept = x if self._keep is None else call_user(self._keep, x.copy(), p)
            self._x.append(np.array(kept))
            self._p.append(p)
        new = [self._note(*event) for event in events]
        if is_same:
            return
        if self._progress:
            row = {"p": p, "optimality": value.point.optimality}
            label = " ".join([f"p = {p:.6g}", *(event.kind for event in events)])
            self._progress.iteration(self.count - 1, row, {}, label, monitor.clock.elapsed)
        if self._callback is not None:
            monitor.notify(self._callback, Result(x=x, p=p, events=new))
        if self.count >= monitor.limits.maxiter:
            raise Stop(Status.MAX_ITERATIONS)

    def branch(self, status: Status, message: str) -> Branch:
        if not message:
            cause = f"Reached {LIMITS[status]}" if status in LIMITS else "Stopped"
            message = f"{cause} after {self.count} points. Start again from the last one to go on."
        is_ragged = len({np.shape(x) for x in self._x}) > 1
        x = self._x if is_ragged else np.array(self._x)
        found = {"p": np.array(self._p), "x": x, "events": self._events}
        branch = Branch(found, success=status is Status.SUCCESS, status=status, message=message)
        current_interruption().result = branch
        if self._progress:
            self._progress.end(message)
        return branch

    def _note(self, kind: str, variables: Indices) -> OptimizeResult:
        """Kinks that coincide are one event, and two turns at one point are none."""
        index = self.count - 1
        for earlier in self._events[-2:]:
            if (earlier.index, earlier.kind) == (index, kind):
                earlier.variables = np.setxor1d(earlier.variables, variables)
                if not earlier.variables.size:
                    self._events = [event for event in self._events if event is not earlier]
                return earlier
        event = OptimizeResult(kind=kind, index=index, p=self._p[-1], variables=variables)
        self._events.append(event)
        return event
