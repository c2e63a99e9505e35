"""The search for a Jacobian's pattern, raced against the one method that needs none."""

from collections.abc import Callable
from functools import cache, partial

from sparsebox.core.schedule import LONG_SHOT, Runner, race
from sparsebox.derivatives.estimation import MAX_PROBES
from sparsebox.equations.anderson import anderson_steps, looks_like_a_map
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import SystemPoint

# A turn of Anderson's steps must gain a digit. On a mesh they gain a little for a long time.
_PROGRESS = 0.9


def race_for_pattern(
    system: RootSystem, start: SystemPoint, make_runner: Callable[..., Runner] = Runner
) -> tuple[SystemPoint, list[Runner]]:
    """Return where Newton's method should start, and Anderson's if it is to stay in the race.

    A dense map often has other roots than the one that it leads to. So Anderson's steps go first,
    and Newton's go on from them, unless a warm start says which root is wanted.
    """
    if not (system.is_square(start) and system.is_differenced):
        return start, []
    anderson = make_runner("anderson", partial(anderson_steps, system, start), progress=_PROGRESS)
    estimate = system.postpone_pattern(start)
    is_dense = estimate is not None and estimate.looks_dense
    # If the Jacobian is too big to form, Newton's steps have only products to go by as well.
    is_level = is_dense and start.z.size > MAX_PROBES
    anderson.handicap = cache(
        lambda: 1 if is_level or looks_like_a_map(system, start) else LONG_SHOT
    )
    if estimate is None:
        return start, [anderson]
    is_guided = system.is_warm or system.algebra.has_preconditioner
    leads = is_dense and not is_guided and anderson.handicap() == 1
    search = Runner("", lambda: estimate.search(start.x, start.fun))
    usual = anderson.when
    anderson.when = lambda: not search.has_ended
    race(system.monitor, *((anderson, search) if leads else (search, anderson)))
    anderson.when = usual
    system.forget_jacobian()
    return (system.best() if leads else start), [anderson]
