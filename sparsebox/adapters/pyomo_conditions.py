"""Putting a Pyomo model's complementarity conditions in the form of an .nl file, and back."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity

_ADDED_NAMES = "c", "bc", "e", "bv", "v"  # the components that "mpec.nl" adds to a condition
_EVERYWHERE = {"active": True, "descend_into": (pyo.Block, Disjunct)}


@contextlib.contextmanager
def transformed(model: Any) -> Iterator[list[Any]]:
    """Apply "mpec.nl" for a while, and yield the variables and constraints that it adds.

    Pyomo's own solvers leave those, and the conditions' bounds on the user's variables, behind.
    """
    is_block = isinstance(model, pyo.Block | BlockData)  # `model` may also be a file name.
    conditions = list(model.component_objects(Complementarity, **_EVERYWHERE)) if is_block else []
    if not conditions:
        yield []
        return
    entries = [entry for condition in conditions for entry in condition.values()]
    left_by_others = _parts(entries)
    had_notes = hasattr(model, "_transformation_data")
    sides = (side for entry in entries if entry.active for side in entry._args)
    variables = ComponentSet(v for side in sides for v in identify_variables(side))
    # The public bounds will not do, since they are merged with those of the domain.
    stated = [(v, v._lb, v._ub, v.domain, v.ub) for v in variables]
    try:
        _remove(left_by_others)
        # Of a variable's upper bound and its condition's, the transformation would keep the looser.
        capped = [(v, domain, ub) for v, _, _, domain, ub in stated if ub is not None]
        for variable, _, _ in capped:
            variable.domain, variable.upper = pyo.Reals, None
        pyo.TransformationFactory("mpec.nl").apply_to(model)
        for variable, domain, ub in capped:
            variable.upper = ub if variable.ub is None else min(ub, variable.ub)
            variable.domain = domain
        yield [part for _, _, part in _parts(entries)]
    finally:
        for variable, lower, upper, domain, _ in stated:
            variable._lb, variable._ub, variable.domain = lower, upper, domain
        _remove(_parts(entries))
        for entry, name, part in left_by_others:
            entry.add_component(name, part)
        for condition in conditions:
            condition.parent_block().reclassify_component_type(condition, Complementarity)
        if not had_notes:
            vars(model).pop("_transformation_data", None)


def _parts(entries: list[Any]) -> list[tuple[Any, str, Any]]:
    found = ((entry, name, entry.component(name)) for entry in entries for name in _ADDED_NAMES)
    return [(entry, name, part) for entry, name, part in found if part is not None]


def _remove(parts: list[tuple[Any, str, Any]]) -> None:
    for entry, name, _ in parts:
        entry.del_component(name)
