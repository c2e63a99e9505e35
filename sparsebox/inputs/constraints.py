"""The user's constraints, stacked into lb <= c(x) <= ub with one sparse Jacobian."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import check_choice
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.inputs.affine import read_data_matrix
from sparsebox.inputs.bounds import parse_sides
from sparsebox.inputs.function import VectorFunction, accurate, spread_arguments
from sparsebox.inputs.hessians import HessianReader, is_given
from sparsebox.sparse.matrices import stacked_operator, times
from sparsebox.sparse.patterns import Stack
from sparsebox.sparse.sparsifier import Sparsifier, is_too_big_to_form

# From (x, sigma, weights) to the Hessian of sigma f + weights . c, in one evaluation.
LagrangianHessian = Callable[[Vector, float, Vector], sp.csr_array]


@dataclass(eq=False)
class Block:
    """One of the user's constraint objects."""

    value: Any
    jacobian: Any
    sides: tuple[Any, Any]
    hessian: Any = None  # from (x, weights) to the weighted sum of the rows' Hessians
    exact: bool = True  # whether the Jacobian is given, and not estimated
    linear: bool = False
    linear_rows: Mask | None = None  # if known row by row
    rows: slice = field(init=False)


class ModelRows(NamedTuple):
    """The constraints of a `Model`. Its functions are the library's own, so they need no checks."""

    value: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], sp.csr_array]
    hessian: Callable[[Vector, Vector], sp.csr_array] | None
    sides: Box
    is_linear: Mask
    lagrangian_hessian: LagrangianHessian | None = None


def as_list(constraints: Any) -> list[Any]:
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        return [constraints]
    try:
        return [] if constraints is None else list(constraints)
    except TypeError:
        raise TypeError("constraints must be a constraint or a list of them.") from None


class Constraints:
    """All the constraints as one function. Its size and `box` are set by the first `value`."""

    box: Box

    def __init__(self, given: list[Any], box: Box, sizes: Sizes, monitor: Monitor) -> None:
        self.blocks = [
            _read(c, f"constraints[{k}]", box, sizes, monitor) for k, c in enumerate(given)
        ]
        self.has_hessian = all(block.linear or block.hessian for block in self.blocks)
        self.lagrangian_hessian: LagrangianHessian | None = None
        if len(given) == 1 and isinstance(given[0], ModelRows) and given[0].lagrangian_hessian:
            self.lagrangian_hessian = partial(monitor.call, given[0].lagrangian_hessian)
        self._sparse = [Sparsifier() for _ in given]
        self._stack = monitor.parts.of(Stack, Constraints)

    @property
    def exact(self) -> bool:
        """Whether no block's Jacobian uses differences."""
        return all(block.exact for block in self.blocks)

    def value(self, x: Vector) -> Vector:
        parts = [block.value(x) for block in self.blocks]
        if not hasattr(self, "box"):
            self._learn_sizes(parts)
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])

    def jacobian(self, x: Vector, c: Vector) -> Matrix:
        """A sparse matrix, unless some block is an operator that is too big to form."""
        parts = [block.jacobian(x, c[block.rows]) for block in self.blocks]
        if any(map(is_too_big_to_form, parts)):
            return stacked_operator(parts)
        parts = [sparse.of(part) for part, sparse in zip(parts, self._sparse, strict=True)]
        if len(parts) == 1:
            return parts[0]
        placed = [(part, b.rows.start, 0) for part, b in zip(parts, self.blocks, strict=True)]
        return self._stack.of(placed, (c.size, x.size))

    def hessians(self, x: Vector, weights: Vector) -> list[Matrix]:
        return [b.hessian(x, weights[b.rows]) for b in self.blocks if not b.linear]

    def split(self, values: Vector) -> list[Vector]:
        return [values[block.rows].copy() for block in self.blocks]

    def _learn_sizes(self, parts: list[Vector]) -> None:
        boxes, start = [], 0
        for k, (block, part) in enumerate(zip(self.blocks, parts, strict=True)):
            block.rows = slice(start, start + part.size)
            start += part.size
            boxes.append(parse_sides(*block.sides, part.size, f"constraints[{k}]"))
        self.box = boxes[0] if len(boxes) == 1 else Box.stack(*boxes)


def _of_model(rows: ModelRows, monitor: Monitor) -> Block:
    return Block(
        value=partial(monitor.call, rows.value),
        jacobian=lambda x, c: monitor.call(rows.jacobian, x),
        sides=(rows.sides.lb, rows.sides.ub),
        hessian=None if rows.hessian is None else partial(monitor.call, rows.hessian),
        linear=bool(rows.is_linear.all()),
        linear_rows=rows.is_linear,
    )


def dict_type(given: Mapping[str, Any], name: str) -> str:
    """Check the keys of a constraint written as a dict, and return its type: "eq" or "ineq"."""
    for key in given:
        check_choice(f"key in {name}", key, ("type", "fun", "jac", "args"))
    return check_choice(f"{name}['type']", str(given.get("type")).lower(), ("eq", "ineq"))


def _read(given: Any, name: str, box: Box, sizes: Sizes, monitor: Monitor) -> Block:
    if isinstance(given, ModelRows):
        return _of_model(given, monitor)
    if isinstance(given, LinearConstraint):
        shape = given.A.shape[0], box.size
        a = Sparsifier().of(read_data_matrix(given.A, f"{name}.A", shape, monitor))
        return Block(partial(times, a), lambda x, c: a, (given.lb, given.ub), linear=True)
    function = partial(VectorFunction, box=box, sizes=sizes, monitor=monitor, owner=f"{name}.")
    if isinstance(given, Mapping):
        kind = dict_type(given, name)
        fun: Any = given.get("fun")
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list) else spread_arguments(fun, args)
        c = function(fun, accurate(given.get("jac")), None, args)
        upper = 0.0 if kind == "eq" else None
        return Block(c.value, c.jacobian, (0.0, upper), exact=c.exact)
    if not isinstance(given, NonlinearConstraint):
        raise TypeError(f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict.")
    sparsity, step = given.finite_diff_jac_sparsity, given.finite_diff_rel_step
    c = function(given.fun, accurate(given.jac), sparsity, (), relative_step=step)
    reader = HessianReader(f"{name}.hess", monitor)

    def hessian(x: Vector, weights: Vector) -> Matrix:
        return reader.read(monitor.call(given.hess, sizes.shaped(x.copy()), weights.copy()), x.size)

    second = hessian if is_given(f"{name}.hess", given.hess) else None
    return Block(c.value, c.jacobian, (given.lb, given.ub), hessian=second, exact=c.exact)
