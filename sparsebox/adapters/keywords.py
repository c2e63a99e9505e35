"""Reading the key=value settings of AMPL's protocol, by sparsebox's, Ipopt's or PATH's names."""

import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

_IPOPT_ITERATION_PRINT_LEVEL = 5  # From this print_level on, Ipopt prints each iteration.
IPOPT_INFINITY = 10**19  # By default Ipopt takes a bound of this magnitude for none.
_HSL_SOLVERS = "ma27", "ma57", "ma77", "ma86", "ma97"
# Accepted for `linear_solver`, and ignored with a warning.
IPOPT_LINEAR_SOLVERS = {"mumps", "spral", "pardisomkl", "wsmp", *_HSL_SOLVERS}
_SCALING_METHODS = "none", "user-scaling", "gradient-based", "equilibration-based"
_WITHOUT_VALUE = {"version"}
_KEY = re.compile(r"\s*(?P<key>[^\s=]+)")
_VALUE = re.compile(
    r"(?:\s*=\s*|\s+)"  # the gap after the key
    r"""(?:"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<bare>[^\s"'=]\S*))"""
)


# Each parser raises a ValueError that says what it wants, for `_parsed` to complete.
def _number(text: str) -> float:
    """Parse a number, which may have Fortran's form of exponent, as in 1d-8."""
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        raise ValueError("a number") from None


def _positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise ValueError("a positive number")
    return value


def _tolerance(text: str) -> float:
    return 0.0 if _number(text) == 0 else _positive(text)


def _nonzero(text: str) -> float:
    if not 0 < abs(value := _number(text)) < math.inf:
        raise ValueError("a finite number other than zero")
    return value


def _count(text: str) -> int:
    if not (value := _number(text)).is_integer():
        raise ValueError("a whole number")
    return int(value)


def _from_print_level(text: str) -> int:
    if (level := _count(text)) == 0:
        return 0
    return 1 if level < _IPOPT_ITERATION_PRINT_LEVEL else 2


def _one_of(*choices: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(" or ".join(choices))
        return text.lower()

    return read


# key: (the setting that it gives, the parser of its value)
_KEYS: dict[str, tuple[str, Callable[[str], Any]]] = {
    **dict.fromkeys(("tol", "convergence_tolerance"), ("tol", _tolerance)),
    **dict.fromkeys(("maxiter", "max_iter", "maxit", "major_iteration_limit"), ("maxiter", _count)),
    **dict.fromkeys(("max_time", "time_limit"), ("max_time", _number)),
    **dict.fromkeys(("max_cpu_time", "max_wall_time"), ("max_time", _number)),
    **dict.fromkeys(("print_level", "outlev"), ("verbose", _from_print_level)),
    **{key: (key, _count) for key in ("max_nfev", "verbose", "relax", "wantsol", "version")},
    **{key: (key, str.lower) for key in ("method", "linear_solver")},
    **{key: (key, _positive) for key in ("constr_viol_tol", "dual_inf_tol", "compl_inf_tol")},
    **{key: (key, _positive) for key in ("nlp_scaling_max_gradient", "nlp_scaling_min_value")},
    "obj_scaling_factor": ("obj_scaling_factor", _nonzero),
    "nlp_scaling_method": ("nlp_scaling_method", _one_of(*_SCALING_METHODS)),
    "warm_start_init_point": ("warm_start_init_point", _one_of("yes", "no")),
}

# Keys that would change the answer. key: (a test for its harmless values, advice for any other)
_REFUSED: dict[str, tuple[Callable[[str], bool], str]] = {
    "mu_target": (lambda text: _number(text) == 0, "Add the barrier terms to the objective."),
    "objno": (lambda text: _number(text) == 1, "Put the objective that is wanted first."),
    **dict.fromkeys(
        ("nlp_lower_bound_inf", "nlp_upper_bound_inf"),
        (lambda text: abs(_number(text)) >= IPOPT_INFINITY, "Leave those bounds out."),
    ),
    **dict.fromkeys(
        ("run_sens", "compute_red_hessian"),
        (lambda text: text.lower() == "no", "It needs Ipopt's extension for sensitivities."),
    ),
}


def split_pairs(text: str) -> dict[str, str]:
    """Parse `key=value` or `key value`, with optional quotes. A key's last value counts."""
    pairs, place = {}, 0
    while first := _KEY.match(text, place):
        if (key := first["key"].lower()) in _WITHOUT_VALUE:
            pairs[key], place = "1", first.end()
        elif found := _VALUE.match(text, first.end()):
            pairs[key] = found["double"] or found["single"] or found["bare"] or ""
            place = found.end()
        else:
            raise ValueError(f"{first['key']!r} has no value. Settings are written as key=value.")
    if text[place:].strip():
        raise ValueError(f"{text[place:].strip()!r} has no key. Settings are written as key=value.")
    return pairs


def split_words(words: Iterable[str]) -> dict[str, str]:
    """Parse command-line words, each of which may hold several settings, or a path with spaces."""

    def protected(word: str) -> str:
        key, _, value = word.partition("=")
        is_path = key.lower().endswith(("_file", "_file_name")) and value[:1] not in "\"'"
        return f'{key}="{value}"' if is_path else word

    return split_pairs(" ".join(map(protected, words)))


def read_settings(given: dict[str, str], warn: Callable[[str], None]) -> dict[str, Any]:
    """Convert the given keys to settings. As in Ipopt, an option file overrides the other keys."""
    given = given.copy()
    if name := given.pop("option_file_name", ""):
        lines = Path(name).read_text(encoding="utf-8-sig", errors="replace").splitlines()
        given |= split_pairs("\n".join(re.sub(r"(^|\s)#.*", "", line) for line in lines))
    settings = {}
    for key, text in given.items():
        if key in _REFUSED:
            is_harmless, advice = _REFUSED[key]
            if not _parsed(key, text, is_harmless):
                cause = f"{key}={text} would change the answer, and is not supported."
                raise ValueError(f"{cause} {advice}")
        is_ipopts_solver = key == "linear_solver" and text.lower() in IPOPT_LINEAR_SOLVERS
        if key in _KEYS and not is_ipopts_solver:
            setting, parse = _KEYS[key]
            settings[setting] = _parsed(key, text, parse)
        else:
            warn(f"{key}={text} means nothing here, and is ignored. See --help.")
    if "max_cpu_time" in given and "max_wall_time" in given:
        settings["max_time"] = min(_number(given[key]) for key in ("max_cpu_time", "max_wall_time"))
    return settings


def _parsed(key: str, text: str, parse: Callable[[str], Any]) -> Any:
    try:
        return parse(text)
    except ValueError as wanted:
        raise ValueError(f"{key} must be {wanted}, not {text!r}.") from None
