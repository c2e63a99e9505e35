"""The single interface through which the nonlinear methods solve linear systems."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.monitor import Monitor
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.inputs.free import FreeVariables
from sparsebox.linalg import costs
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.checked import FULL_ACCURACY, Accuracy, DirectSolver
from sparsebox.linalg.direct.coupled import CoupledPart
from sparsebox.linalg.iterative.entrants import Cycles, MatrixRace
from sparsebox.linalg.iterative.krylov import KrylovSolver
from sparsebox.linalg.race import Heat, Race
from sparsebox.linalg.solver import LinearSolver
from sparsebox.linalg.system import Balanced, System
from sparsebox.linalg.users import UsersBackend, UsersInverse
from sparsebox.sparse.matrices import Completed, is_finite, scaled
from sparsebox.sparse.patterns import pattern_of

Value = TypeVar("Value")

_ROUGH_RTOL = 1e-3  # The relative residual of a typical Newton step.


class LinearAlgebra:
    """The linear solvers of one nonlinear solve.

    A *role*, such as "newton", names one sequence of matrices, with its own race and factor.
    """

    def __init__(self, choice: str | LinearSolver, monitor: Monitor) -> None:
        self._source = LinearSolver._of(choice)
        self._monitor = monitor
        self._charge = partial(monitor.clock.charge, "linear_algebra")
        self._direct: dict[str, DirectSolver] = {}
        self._races: dict[str, MatrixRace] = {}
        self._last: DirectSolver | str | None = None
        self.free: FreeVariables | None = None  # to which the user's preconditioner is restricted
        self.units: Vector | None = None  # of the variables, if they were rescaled
        self.insists_on_multigrid = self._source._method == "multigrid"
        self.requested = "auto" if self.insists_on_multigrid else self._source._method
        self._users: UsersInverse | None = None
        if self._source._preconditioner is not None:
            self._users = UsersInverse("preconditioner", self._source._preconditioner, monitor)
        elif self._source._factor is not None:
            self._users = UsersInverse("factor", self._source._factor, monitor)

    @property
    def last_used(self) -> str | None:
        return self._last.name if isinstance(self._last, DirectSolver) else self._last

    @property
    def has_preconditioner(self) -> bool:
        """Whether the user gave a preconditioner, or their own solver, which is used as one."""
        return self._users is not None

    @property
    def makes_inverses(self) -> bool:
        """Whether the user gave a function that builds an inverse from each matrix."""
        return self._users is not None and not self._users.is_fixed

    @property
    def needs_matrices(self) -> bool:
        """Whether the user asked for a solver that cannot take an operator."""
        return self._source._method not in ("auto", "krylov") or self.makes_inverses

    @property
    def has_users_factor(self) -> bool:
        return self._source._factor is not None

    def races(self, matrix: Matrix) -> bool:
        """Whether iterations may compete with factoring this matrix."""
        if self.requested != "auto" or self._users is not None or not isinstance(matrix, csr_array):
            return False
        return self.insists_on_multigrid or costs.dense(matrix.shape[1]).matrix > costs.SMALL_WORK

    def check_time(self) -> None:
        self._monitor.check_time()

    def warn_if_passed_over(self) -> None:
        is_unused = self._users is not None and not (self._users.was_used or self.has_users_factor)
        if is_unused and self._monitor.nit:
            text = (
                "The preconditioner was not used by any method that ran. From gradients alone, it "
                "must be a matrix or an operator, and the method must be 'auto'."
            )
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        if (named := self._source._method) == "auto":
            return
        records = self._monitor.stages.records
        used = sorted({name for record in records for name in record["linear_solvers"]})
        if used and named not in used:
            missing = named == "pardiso" and mkl.library() is None
            why = "MKL was not found" if missing else "it does not suit this matrix"
            advice = "Install the package mkl" if missing else "Leave linear_solver at 'auto'"
            text = f"linear_solver={named!r} did not run, since {why}; {used[0]!r} ran instead."
            warnings.warn(f"{text} {advice}.", RuntimeWarning, stacklevel=2)

    def timed(self, name: str, routine: Callable[..., Value]) -> Callable[..., Value]:
        """Wrap a routine of the linear solver `name` so that its time counts as linear algebra."""
        self._use(name)
        return partial(self._charge, routine)

    def is_iterative(self, matrix: Matrix) -> bool:
        """Whether the matrix is never factored."""
        if not isinstance(matrix, LinearOperator):
            return self.requested == "krylov" or self.has_preconditioner
        method = self._source._method
        if method not in ("auto", "krylov") and not isinstance(matrix, Completed):
            raise ValueError(
                f"linear_solver={method!r} needs a matrix, but the derivative is an operator, "
                "or too big to estimate in full. Give a matrix or its sparsity in its place, "
                "or use 'auto'."
            )
        return True

    def factor(
        self,
        role: str,
        matrix: Any,
        rtol: float = FULL_ACCURACY.acceptable,
        accuracy: Accuracy = FULL_ACCURACY,
        shift: Vector | None = None,
        balance: Callable[[], Balanced] | None = None,
    ) -> Factor:
        """Return a checked solve with matrix + diag(shift), valid until this role's next one.

        Both the factorisation and the solve may raise `Singular`. Iterations aim at `rtol`, and
        direct solves at `accuracy`. An infinite shift holds its unknown at zero, so with a shift
        `balance` must give the form that can be factored.
        """
        balanced = balance or partial(Balanced, matrix)
        if not (self.races(matrix) and is_finite(matrix)):
            form = balanced()
            return form.unscaled(self._without_race(role, form.matrix, None, rtol, accuracy))
        balanced = cache(balanced)
        system = System(matrix, shift, balanced)
        coupled = cache(lambda: self._coupled_part(role, balanced().matrix))
        race = self._race(role, matrix)

        def analyse() -> costs.Cost:
            if (part := coupled()) is None:
                return self.cost(role, balanced().matrix, accuracy)
            return self.cost(f"{role}, coupled", part.matrix, accuracy)

        @cache
        def directly() -> Factor:
            race.old_factor.remember(None)
            inverse = self._without_race(role, balanced().matrix, coupled(), rtol, accuracy)
            if coupled() is None and not accuracy.goal:
                race.old_factor.remember(self._direct[role].solve_unchecked, analyse().solve)
            return balanced().unscaled(inverse)

        system.analyse = analyse
        if not race.work and self._direct_solver(role).has_structure_of(matrix):
            system.guess = self.cost(role, matrix, accuracy)
        return self.raced(race, system, rtol, directly)

    def raced(self, race: Race, system: Any, rtol: float, directly: Callable[[], Factor]) -> Factor:
        """The solve by an iteration for as long as one leads, and then by `directly()`."""
        heat = Heat(race, system, rtol, self.check_time, self._use)
        if not self._charge(heat.iterates):
            return directly()

        def solve(b: Vector, looser: float) -> Vector:
            x = self._charge(heat.solve, b, max(rtol, looser))
            return directly().solve(b, looser) if x is None else x

        return Factor(solve, is_exact=False)

    def iterate_if_definite(
        self, role: str, matrix: Any, shift: Vector, b: Vector, rtol: float
    ) -> Vector | None:
        """Solve with a symmetric matrix + diag(shift); None if it is cheaper to factor it."""
        system = System(matrix, shift, None)
        system.analyse = partial(self.cost, role, matrix, negatives=0)
        heat = Heat(self._race(role, matrix), system, rtol, self.check_time, self._use)
        return self._charge(heat.solve, b, rtol)

    def cost(
        self,
        role: str,
        matrix: Matrix,
        accuracy: Accuracy = FULL_ACCURACY,
        negatives: int | None = None,
    ) -> costs.Cost:
        """What factoring the matrix would cost. Finding that out may take an ordering."""
        return self._charge(self._direct_solver(role).cost, matrix, negatives, accuracy)

    def multigrid_leads(self, role: str, matrix: Any) -> bool:
        """Whether multigrid would have the first turn with this matrix, by the present prices."""
        if not self.races(matrix):
            return False
        race, system = self._race(role, matrix), System(matrix, None, None)
        heat = Heat(race, system, _ROUGH_RTOL, self.check_time, self._use)
        return isinstance(heat.leader(analyses=False), Cycles)

    def predict_active_set(
        self, role: str, matrix: Any, f: Vector, step_box: Box, changes: int
    ) -> Vector | None:
        """Return the step of `Hierarchy.predict_active_set`, or None."""
        predict = self.timed("multigrid", self._race(role, matrix).hierarchy.predict_active_set)
        try:
            return predict(matrix, f, step_box, changes, self.check_time)
        # With weak penalties the matrix may be indefinite, though its free part is definite.
        except Singular:
            return None

    def reuse(self, role: str, matrix: Matrix) -> Factor | None:
        """Return a checked solve with `matrix`, if an earlier solve left its factor."""
        if not (direct := self._direct_solver(role)).holds(matrix):
            return None
        self._last = direct
        return Factor.direct(partial(self._charge, direct.reuse(matrix, self._monitor.stages)))

    def factor_with_inertia(
        self, role: str, matrix: Matrix, negatives: int, accuracy: Accuracy = FULL_ACCURACY
    ) -> Factor:
        """Factor directly; raise `Singular` unless exactly `negatives` eigenvalues are negative."""
        if not is_finite(matrix):
            raise Singular
        return self._factor_directly(role, matrix, negatives, accuracy)

    def knows_inertia(self, role: str) -> bool:
        """False if the factors are the user's, unless the last one reported it."""
        return self._direct_solver(role).knows_inertia

    def determinant_sign(self, role: str) -> int:
        """That of the matrix just solved with, or 0 unless this role's factor shows it."""
        direct = self._direct.get(role)
        return direct.determinant_sign() if direct is not None and direct is self._last else 0

    def preconditioner(self, matrix: Matrix) -> Solve | None:
        matrix = matrix.stand_in if isinstance(matrix, Completed) else matrix
        return None if self._users is None else self._users.of(matrix, self.free)

    def fixed_preconditioner(self, n: int) -> Solve | None:
        """The user's preconditioner in the method's units, if it needs no matrix."""
        if self._users is None or self.makes_inverses:
            return None
        inverse, units = self._users.fixed(n, self.free), self.units
        return inverse if units is None else lambda v: inverse(v / units) / units

    def close(self) -> None:
        """Keep the analyses for the next solve."""
        for role, direct in self._direct.items():
            if direct.can_be_kept:
                self._monitor.parts.keep(direct, role)
        for role, race in self._races.items():
            race.park()
            self._monitor.parts.keep(race, role)
        self._direct, self._races = {}, {}
        self._last = self._users = None

    def _use(self, name: str) -> None:
        self._last = name
        self._monitor.stages.use(name)

    def _race(self, role: str, matrix: csr_array) -> MatrixRace:
        pattern, race = pattern_of(matrix), self._races.get(role)
        kept = self._monitor.parts.take(MatrixRace, role) if race is None else None
        if kept is not None and kept.pattern is pattern:
            race = kept
            race.hierarchy.keep_if_alike(matrix)
        if race is None or race.pattern.shape != pattern.shape:
            race = MatrixRace(self.insists_on_multigrid)
        race.pattern, self._races[role] = pattern, race
        return race

    def _without_race(
        self, role: str, matrix: Matrix, part: CoupledPart | None, rtol: float, accuracy: Accuracy
    ) -> Factor:
        if not is_finite(matrix):
            raise Singular
        if self.is_iterative(matrix):
            return self._by_krylov(role, matrix, rtol)
        if part is None:
            return self._factor_directly(role, matrix, None, accuracy)
        if part.matrix.shape[0] == 0:
            return Factor.direct(self.timed("diagonal", partial(part.solve, lambda empty: empty)))
        inverse = self._factor_directly(f"{role}, coupled", part.matrix, None, accuracy)
        return inverse.inside(part.solve)

    def _by_krylov(self, role: str, matrix: Matrix, rtol: float) -> Factor:
        precondition = self.preconditioner(matrix)
        if not isinstance(matrix, Completed):
            return self._krylov(matrix, precondition, rtol)
        # In its own units, the noise of a differenced row might drown all the others.
        rough = precondition or self.factor(role, matrix.stand_in, _ROUGH_RTOL)
        sizes = System(matrix.stand_in, None, None).row_sizes
        balanced = scaled(matrix, 1 / sizes, np.ones(sizes.size))
        inverse = self._krylov(balanced, lambda r: rough(sizes * r), rtol)
        return inverse.inside(lambda solve, b: solve(b / sizes))

    def _krylov(self, matrix: Matrix, precondition: Solve | None, rtol: float) -> Factor:
        solve = self.timed("krylov", KrylovSolver(matrix, precondition, self.check_time).solve)
        return Factor(lambda b, looser: solve(b, max(rtol, looser)), is_exact=False)

    def _coupled_part(self, role: str, matrix: Matrix) -> CoupledPart | None:
        if role in self._direct and self._direct[role].name == "banded":
            return None  # A band is cheap to factor whole.
        return self._charge(CoupledPart.of, matrix)

    def _factor_directly(
        self, role: str, matrix: Matrix, negatives: int | None, accuracy: Accuracy
    ) -> Factor:
        self._last = direct = self._direct_solver(role)
        inverse = self._charge(direct.factor, matrix, self._monitor.stages, negatives, accuracy)
        return Factor.direct(partial(self._charge, inverse))

    def _direct_solver(self, role: str) -> DirectSolver:
        if role not in self._direct:
            # A proof of infeasibility needs the inertia, so only a method's steps go to the user.
            if self._users is not None and self.has_users_factor and role in ("kkt", "arc"):
                self._direct[role] = DirectSolver("superlu", UsersBackend(self._users))
            else:
                kept = self._monitor.parts.take(DirectSolver, role)
                self._direct[role] = kept or DirectSolver(self.requested)
        return self._direct[role]
