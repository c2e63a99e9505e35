"""Whether a constraint's functions take the parameters p, and in which argument.

`minimize` calls a constraint with x alone, so p is often an optional argument. But so are bound
constants, as in `lambda x, k=k:`, and options, as in `np.sum`. They are told apart by their names
and default values, and a case that these leave open is refused.
"""

import inspect
from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.types import Vector
from sparsebox.sensitivities.scales import typical_sizes

Function = Callable[..., Any]

_TRIAL_MOVE = 1e-6  # The relative change in p that shows whether a function uses it.
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_ADVICE = (
    "If it depends on p, make p a required argument, as in lambda x, p: f(x, p). "
    "If not, leave it no other argument, as in lambda x: f(x)."
)


class Parameters(NamedTuple):
    """How the user's p corresponds to the flat vector q."""

    sample: Vector
    to_user: Callable[[Any], Any]
    flatten: Callable[[Any], Any]  # gives q, or else None or an error for a value unlike p
    given: Any = None  # The user's own p, if there is only one. `sample` is then its q.


class Dependence:
    """Finds p among the arguments of the constraints of a problem whose objective is `fun`."""

    def __init__(self, fun: Function, parameters: Parameters) -> None:
        self._parameters = parameters
        self._names = {"p"} | {a.name for a in _arguments(fun, 1)[:1] if a.kind in _POSITIONAL}
        self._constant: list[tuple[str, Function]] = []

    def taking_p(self, name: str, fun: Any, jac: Any, hess: Any) -> list[Any] | None:
        """Return a constraint's functions with p as their last argument, or None if it has no p."""
        parts = [(f"{name}.jac", jac, 1), (f"{name}.hess", hess, 2)]
        if not callable(fun):
            return None
        if (slot := self._slot(f"{name}.fun", fun, 1, self._names)) is None:
            for label, part, count in parts:
                slot = self._slot(label, part, count, self._names) if callable(part) else None
                if slot is not None and slot.default is not None:
                    raise TypeError(f"{label} takes p, so {name}.fun must take it too.")
            self._constant.append((f"{name}.fun", fun))
            return None
        names = self._names | {slot.name}
        return [_passing(fun, 1, slot), *(self._derivative(*part, names) for part in parts)]

    def check_constant(self, x: Vector, q: Vector) -> None:
        """Refuse a constraint that was taken not to depend on p, but shows signs of holding it."""
        for label, fun in self._constant:
            arguments = _arguments(fun, 1)
            bound = [a.default for a in arguments] + list(fun.args if type(fun) is partial else ())
            if any(self._equals(value, q) and not self._is_index(value) for value in bound):
                raise TypeError(f"{label} has an argument bound to the value of p. {_ADVICE}")
            if self._forwards_p(fun, {a.kind for a in arguments}, x, q):
                raise TypeError(f"{label} may take p through *args or **kwargs. {_ADVICE}")

    def _slot(self, label: str, function: Any, count: int, names: set[str]) -> Parameter | None:
        """Return the argument, after the first `count`, that stands for p."""
        arguments = [a for a in _arguments(function, count) if a.kind not in _VARIADIC]
        if required := [a for a in arguments if a.default is Parameter.empty]:
            return required[0] if len(required) == 1 else None
        slots = [a for a in arguments if self._stands_for_p(label, a, a.name in names)]
        if len(slots) > 1:
            raise TypeError(f"{label} has several arguments that may be p. {_ADVICE}")
        return slots[0] if slots else None

    def _stands_for_p(self, label: str, argument: Parameter, is_named: bool) -> bool:
        default, sample, given = argument.default, self._parameters.sample, self._parameters.given
        if not is_named:
            return default is given and isinstance(given, np.ndarray | list)
        if default is None:
            return True
        if given is not None:
            # The solve used the default, so another value is a constant. The result confirms that.
            if self._equals(default, sample):
                return True
            return _is_number(default) and bool(np.all(sample == default))
        if self._flat(default) is None and not self._is_index(default):
            raise TypeError(f"In {label}, the default of {argument.name} is unlike p. {_ADVICE}")
        return self._flat(default) is not None

    def _derivative(self, label: str, function: Any, count: int, names: set[str]) -> Any:
        if not callable(function):
            return function
        if (slot := self._slot(label, function, count, names)) is not None:
            return _passing(function, count, slot)
        for a in _arguments(function, count)[:1]:
            is_free = a.default is None or self._equals(a.default, self._parameters.sample)
            if a.kind is Parameter.VAR_POSITIONAL or (a.kind in _POSITIONAL and is_free):
                return function
        raise TypeError(f"{label} must take p last, even if it is unused, since its fun takes p.")

    def _forwards_p(self, fun: Function, kinds: set[Any], x: Vector, q: Vector) -> bool:
        """Try a function whose signature hides its arguments, with p and with a moved p."""

        def value(keyword: str, q: Vector | None) -> Any:  # An empty keyword passes p by position.
            p = [] if q is None else [self._parameters.to_user(q.copy())]
            try:
                with np.errstate(all="ignore"):
                    found = fun(x.copy(), **{keyword: p[0]}) if keyword else fun(x.copy(), *p)
                return np.array(found, float).tobytes()
            except Exception:  # Any failure shows that the argument is not for p.
                return None

        def varies(keyword: str) -> bool:
            return len({value(keyword, q), value(keyword, q + _TRIAL_MOVE * typical_sizes(q))}) > 1

        if Parameter.VAR_KEYWORD in kinds and any(map(varies, self._names)):
            return True
        return Parameter.VAR_POSITIONAL in kinds and value("", q) == value("", None) and varies("")

    def _flat(self, value: Any) -> Any:
        try:
            return self._parameters.flatten(value)
        except (TypeError, ValueError, OverflowError):
            return None

    def _equals(self, value: Any, q: Vector) -> bool:
        return (flat := self._flat(value)) is not None and np.array_equal(flat, q)

    def _is_index(self, value: Any) -> bool:
        """Whether this is an index, a power or a flag, which equals a real p only by chance."""
        is_whole = isinstance(value, int | np.integer | np.bool_)
        return is_whole and type(value) is not type(self._parameters.given)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", 0) in ((), (1,))


def _arguments(function: Any, count: int) -> list[Parameter]:
    """The arguments after the first `count` positional ones. An unknown signature may take any."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [Parameter(kind.name, kind) for kind in _VARIADIC]
    return [a for k, a in enumerate(found) if k >= count or a.kind not in _POSITIONAL]


def _passing(function: Function, count: int, slot: Parameter) -> Function:
    """Wrap a function so that its last argument goes to `slot`."""
    arguments = _arguments(function, count)
    skipped = [a.default for a in arguments[: [a.name for a in arguments].index(slot.name)]]
    if slot.kind is Parameter.KEYWORD_ONLY:
        return lambda *given: function(*given[:-1], **{slot.name: given[-1]})
    return lambda *given: function(*given[:-1], *skipped, given[-1])
