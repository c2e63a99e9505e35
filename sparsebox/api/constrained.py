"""Running a method for general constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sparsebox.api.run import Run
from sparsebox.constrained.auto import MinimumCourse, auto
from sparsebox.constrained.course import ProgramCourse
from sparsebox.constrained.feasible.phase_one import feasible_interior
from sparsebox.constrained.program import Program
from sparsebox.constrained.shifted.method import ShiftedOptions, shifted_interior
from sparsebox.core.options import NoOptions
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status
from sparsebox.equations.auto import AutoOptions

METHODS: dict[str, tuple[Callable[..., Status], type]] = {
    "auto": (auto, AutoOptions),
    "shifted-interior": (shifted_interior, ShiftedOptions),
    "feasible-interior": (feasible_interior, NoOptions),
}


def solve_constrained(run: Run, program: Program, sizes: Sizes, name: str, options: Any) -> Result:
    if run.algebra.requested == "krylov" or run.algebra.insists_on_multigrid:
        iterative = "krylov" if run.algebra.requested == "krylov" else "multigrid"
        raise ValueError(
            f"linear_solver={iterative!r} cannot serve constraints, which need an inertia. "
            "Use 'auto', or a direct solver."
        )
    if run.algebra.makes_inverses and not run.algebra.has_users_factor:
        raise ValueError(
            "A preconditioner cannot serve constraints, which need an inertia or an exact solver. "
            "Pass one as LinearSolver(factor=make)."
        )
    program.uses_default_tol = run.tol is None
    program.keeps_feasible = name == "feasible-interior"
    course = (MinimumCourse if name == "auto" else ProgramCourse)(program, sizes, run.warm_start)
    return run.solve(course, name, partial(METHODS[name][0], program, options=options))
