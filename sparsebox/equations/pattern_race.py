"""The search for a Jacobian's pattern, raced against the one method that needs none."""

from functools import cache

from sparsebox.core.schedule import LONG_SHOT, Runner, race
from sparsebox.equations.anderson import looks_like_a_map
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import SystemPoint


def race_for_pattern(system: RootSystem, start: SystemPoint, anderson: Runner) -> SystemPoint:
    """Return where Newton's method should start, once it can have its Jacobian.

    If the Jacobian is dense, that is where Anderson's steps have led, since a dense map often has
    other roots than the one that it leads to.
    """
    if not (system.is_square(start) and system.is_differenced):
        anderson.has_ended = True
        return start
    estimate = system.postpone_pattern(start)
    is_dense = estimate is not None and estimate.looks_dense
    if not (leads := is_dense and not system.algebra.has_preconditioner):
        anderson.handicap = cache(lambda: 1 if looks_like_a_map(system, start) else LONG_SHOT)
    if estimate is None:
        return start
    search = Runner("", lambda: estimate.search(start.x, start.fun))
    usual, anderson.when = anderson.when, lambda: not search.has_ended
    race(system.monitor, *((anderson, search) if leads else (search, anderson)))
    anderson.when = usual
    system.forget_jacobian()
    return system.best() if leads else start
