"""Checks of scalar arguments, and the parsing of `options` into a method's dataclass."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

Options = TypeVar("Options")


@dataclasses.dataclass(frozen=True)
class NoOptions:
    pass


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(map(repr, choices)) or "none"
    raise ValueError(f"Unknown {name} {value!r}.{hint} Available: {listed}.")


def check_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, not NaN.")
    if float(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, not {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, minimum: float = -math.inf) -> int:
    if not check_number(name, value, minimum).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def between(default: float, low: float, high: float = math.inf) -> Any:
    """A dataclass field whose value must lie strictly between `low` and `high`."""
    return dataclasses.field(default=default, metadata={"between": (low, high)})


def at_least(default: float | None, minimum: float) -> Any:
    return dataclasses.field(default=default, metadata={"minimum": minimum})


def parse_options(kind: type[Options], given: Mapping[str, Any] | None) -> Options:
    """Build the frozen dataclass `kind` from the user's dict, checking names, types and ranges."""
    if given is None:
        return kind()
    if not isinstance(given, Mapping):
        raise TypeError(f"options must be a dict, not {type(given).__name__}.")
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    types = get_type_hints(kind)
    for key in given:
        check_choice("option", key, fields)
    return kind(**{key: _check(fields[key], types[key], value) for key, value in given.items()})


def _check(field: dataclasses.Field[Any], kind: Any, value: Any) -> Any:
    name = f"options[{field.name!r}]"
    if type(None) in get_args(kind):
        return None if value is None else _check(field, get_args(kind)[0], value)
    if get_origin(kind) is Literal:
        return check_choice(name, value, get_args(kind))
    if kind is bool and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    if kind in (int, float):
        check = check_integer if kind is int else check_number
        value = check(name, value, field.metadata.get("minimum", -math.inf))
    if "between" in field.metadata:
        low, high = field.metadata["between"]
        if not low < value < high:
            raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, not {value}.")
    return value
