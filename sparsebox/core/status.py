"""Why a solve ended."""

from collections.abc import Callable
from enum import IntEnum

from sparsebox.core.types import Indices

_MAX_NAMED = 6  # A message gives only the number of any further rows or variables.


class Status(IntEnum):
    """Why a solve ended. Only `SUCCESS` means that ``optimality <= tol``.

    For the meaning of each, and what to try, see docs/statuses.md.

    Examples
    --------
    >>> import sparsebox
    >>> sparsebox.root(lambda x: x**2 + 1, [1.5], bounds=(-1, 2)).status
    <Status.NOT_A_ROOT: 2>
    """

    SUCCESS = 0
    STALLED = 1
    NOT_A_ROOT = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    MAX_ITERATIONS = 5
    MAX_EVALUATIONS = 6
    MAX_TIME = 7
    STOPPED_BY_CALLBACK = 8
    NON_FINITE = 9
    ERROR = 10
    INTERRUPTED = 11
    SMALL_PROGRESS = 12


GAVE_UP = Status.STALLED, Status.NOT_A_ROOT, Status.INFEASIBLE  # with no limit to blame

MESSAGES = {
    Status.SUCCESS: "Solved: optimality is within tol.",
    Status.STALLED: "Stalled before reaching tol.",
    Status.NOT_A_ROOT: (
        "Stopped at a local minimum of the residual that is not a root. "
        "Try another start or wider bounds; there may be no solution in the box."
    ),
    Status.INFEASIBLE: (
        "Stopped at a local minimum of the constraint violation, or at a contradiction. "
        "Try another start; the constraints may be inconsistent."
    ),
    Status.UNBOUNDED: "The objective appears unbounded below. Check its sign, or add bounds.",
    Status.MAX_ITERATIONS: "Reached maxiter. Raise it, or go on with warm_start=result.",
    Status.MAX_EVALUATIONS: "Reached max_nfev. Raise it, or go on with warm_start=result.",
    Status.MAX_TIME: "Reached max_time. Raise it, or go on with warm_start=result.",
    Status.STOPPED_BY_CALLBACK: "Stopped by the callback. Go on with warm_start=result.",
    Status.NON_FINITE: (
        "A function or derivative is NaN or infinite at the start. "
        "Start elsewhere, or add bounds that keep x where it is defined."
    ),
    Status.ERROR: "This case of solve_many raised an exception, kept as result.error.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C. Go on with warm_start=result.",
    Status.SMALL_PROGRESS: (
        "Stopped by ftol: f has all but stopped falling, which does not show that x is a minimum. "
        "To verify one, go on with warm_start=result and no ftol."
    ),
}

LIMITS = {
    Status.MAX_ITERATIONS: "maxiter",
    Status.MAX_EVALUATIONS: "max_nfev",
    Status.MAX_TIME: "max_time",
}

TRY_FTOL = "f has all but stopped falling: if that is enough for you, ftol= ends the solve sooner."

# The advice after a stall, by where the derivatives came from.
CHECK_DERIVATIVES = (
    "Check the derivatives with check_derivatives, rescale the problem, "
    "or loosen tol if it is near the rounding error of the functions."
)
GIVE_DERIVATIVES = (
    "Finite differences may be too inexact: give jac, or raise diff_step if the function is "
    "noisy. Or rescale the problem, or loosen tol."
)
MIND_THE_MATRIX = "The matrix may be too ill-conditioned for this tol: rescale it, or loosen tol."


def still_infeasible(limit: str, violation: float) -> str:
    return (
        f"Reached {limit} with the constraints still violated by {violation:.1e}. If that has "
        "stopped falling in result.history, they may be inconsistent, or their jac wrong: check "
        "both, or try another start. Otherwise go on with warm_start=result."
    )


def stalled_infeasible(violation: float) -> str:
    return (
        f"Stalled with the constraints still violated by {violation:.1e}. They may be "
        "inconsistent: check those most violated at result.x, or try another start."
    )


class Stop(Exception):
    """Ends the whole solve from any depth; the public function turns it into a result."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail


class RunningOff(Exception):
    """Ends a stage whose residual falls only because x runs off along a tail."""


RAN_OFF = "In places F only fades away as x runs off, which is no evidence of a root."


class Conflict(Stop):
    """Ends the solve with a proof that it cannot succeed, in which these `rows` take part."""

    def __init__(self, status: Status, rows: Indices, sampled: bool = False) -> None:
        """`sampled` means that the rows are known to be linear only from sampled values."""
        message = proof(status, rows, _ROW_NAMES[status].format)
        super().__init__(status, message + _LINEARITY_CAVEAT if sampled else message)
        self.rows = rows


_LINEARITY_CAVEAT = (
    " This takes them to be linear, as they were at every point tried; if not, start nearer."
)

_ROW_NAMES = {Status.NOT_A_ROOT: "F[{}]", Status.INFEASIBLE: "row {}", Status.UNBOUNDED: "x[{}]"}

_PROOFS = {
    Status.NOT_A_ROOT: "There is no solution: within the bounds, {} cannot be satisfied together.",
    Status.INFEASIBLE: "There is no feasible point: within the bounds, {} cannot hold together.",
    Status.UNBOUNDED: "The objective is unbounded below: it falls without end along a line in {}.",
}


def proof(status: Status, rows: Indices, name: Callable[[int], str]) -> str:
    """The message for a `Conflict`."""
    names = listed(rows, name, " in result.conflict")
    return f"{_PROOFS[status].format(names)} Check the data, the signs and the bounds."


def listed(index: Indices, name: Callable[[int], str], rest: str = "") -> str:
    """List the first few indices by name. `rest` says where to find the others."""
    names = [name(i) for i in index[:_MAX_NAMED].tolist()]
    if index.size > _MAX_NAMED:
        names.append(f"{index.size - _MAX_NAMED} more{rest}")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
