"""A whole model, as a modelling tool states it."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Mask, Vector


class Functions(Protocol):
    """An objective and rows, with exact derivatives. Each matrix keeps one `Pattern`."""

    is_linear: Mask  # for each row
    has_objective: bool  # A constant objective counts as none.

    def objective(self, x: Vector) -> float: ...

    def gradient(self, x: Vector) -> Vector: ...

    def objective_hessian(self, x: Vector) -> sp.csr_array: ...

    def rows(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> sp.csr_array: ...

    def rows_hessian(self, x: Vector, weights: Vector) -> sp.csr_array: ...

    def nonlinear_variables(self) -> Mask:
        """Return a mask of the variables that may enter some row nonlinearly."""


@dataclass(frozen=True)
class Names:
    variables: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)

    def variable(self, j: int) -> str:
        return f"variable {_label(self.variables, j)}"

    def row(self, i: int) -> str:
        return f"constraint {_label(self.rows, i)}"


def _label(names: list[str], k: int) -> str:
    return names[k] if k < len(names) and names[k] else str(k)


@dataclass(frozen=True, eq=False)
class Statement:
    functions: Functions
    x0: Vector
    box: Box
    row_box: Box
    maximise: bool = False
    multipliers: Vector | None = None  # to start from, signed as in a `Result`
    partners: Indices | None = None  # for each row, the variable that it complements, or -1
    names: Names = field(default_factory=Names)
    partner_box: Box | None = None  # for each row, the partner's bounds that its condition names
    has_hessian: bool = True

    def check(self) -> None:
        """Raise `ValueError` if a pair of bounds holds no value, or the start is not finite."""
        for box, name in ((self.box, self.names.variable), (self.row_box, self.names.row)):
            empty = ~((box.lb <= box.ub) & (box.lb < np.inf) & (box.ub > -np.inf))
            if empty.any():
                i = int(empty.argmax())
                raise ValueError(f"No value of {name(i)} lies between {box.lb[i]} and {box.ub[i]}.")
        if not (finite := np.isfinite(self.x0)).all():
            variable = self.names.variable(int(finite.argmin()))
            raise ValueError(f"The start of {variable} is not finite.")

    def with_box(self, box: Box) -> "Statement":
        """Return a copy with new bounds, which also replace those that the conditions name."""
        j, named = self.partners, self.partner_box
        if j is not None and named is not None:
            lb = np.where((j >= 0) & (named.lb == self.box.lb[j]), box.lb[j], -np.inf)
            named = Box(lb, np.where((j >= 0) & (named.ub == self.box.ub[j]), box.ub[j], np.inf))
        return replace(self, box=box, partner_box=named)

    def complementing_every_bound(self) -> "Statement":
        """Return a copy whose conditions name both bounds of a variable, as in GAMS and PATH."""
        if (j := self.partners) is None:
            return self
        lb, ub = np.where(j >= 0, self.box.lb[j], -np.inf), np.where(j >= 0, self.box.ub[j], np.inf)
        return replace(self, partner_box=Box(lb, ub))

    @property
    def is_square_system(self) -> bool:
        unknowns, rows = np.count_nonzero(~self.box.fixed), self.row_box
        square = 0 < unknowns == rows.size and rows.fixed.all()
        return bool(square and not self.functions.has_objective)
