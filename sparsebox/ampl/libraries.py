"""Imported functions: shared libraries with the `funcadd` interface of AMPL's solver library.

A model only names its functions. The libraries come from the environment, so reading a file never
runs code that the file chose.
"""

import ctypes
import functools
import os
import re
from collections.abc import Sequence
from ctypes import c_char, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsebox.ampl.nl_header import NlError
from sparsebox.ampl.services import Services
from sparsebox.core.signals import past_foreign_code
from sparsebox.core.types import Mask, Vector

_TAKES_STRINGS = 1  # Any other bit of a function's kind means random, or not a number.
_UNWRITTEN_SENTINEL = 1.234e-307  # No function writes this derivative by chance.
# In a list of libraries, a path is in quotes, or else it is the rest of its line.
_PATH = re.compile(r""""([^"\n]+)"|'([^'\n]+)'|(\S(?:[^\n]*\S)?)""")
_BITS = 8 * ctypes.sizeof(c_void_p)
_ADVICE = "Name its library in the environment variable AMPLFUNC, with one path on each line."


class _Arglist(ctypes.Structure):
    """The struct `arglist` of AMPL's funcadd.h."""

    _fields_ = (
        *((name, c_int) for name in ("count", "real_count")),
        *((name, c_void_p) for name in ("places", "reals", "strings", "gradient", "hessian")),
        *((name, c_void_p) for name in ("unwanted", "own_data", "services", "function", "tva")),
        ("error", ctypes.POINTER(c_char)),
        *((name, c_void_p) for name in ("memory", "private")),
        ("command_counts", c_int * 4),
    )


_Routine = ctypes.PYFUNCTYPE(c_double, c_void_p)  # Holds the GIL: few libraries are thread-safe.


class ImportedFunction(NamedTuple):
    name: str
    routine: Any
    kind: int
    arity: int  # if negative, the function takes at least -1 - arity arguments
    own_data: int | None
    library: "_Library"

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_again, (self.name, self.library.path)


class Application:
    """An imported function with the buffers for one list of arguments.

    `strings` has an entry for each argument: its text, or None if it is a real number.
    `is_constant` marks the real arguments by which no derivative is wanted.
    """

    def __init__(
        self, function: ImportedFunction, strings: Sequence[bytes | None], is_constant: Mask
    ) -> None:
        self._texts, self._is_constant = strings, np.array(is_constant, bool)
        is_real = np.array([string is None for string in strings], bool)
        _check_arguments(function, is_real)
        self._function, k = function, int(is_real.sum())
        self.gradient, self.hessian = np.zeros(k), np.zeros(k * (k + 1) // 2)
        # AMPL numbers the real arguments 0, 1, ... and the strings -1, -2, ...
        self._places = np.where(is_real, is_real.cumsum() - 1, -(~is_real).cumsum()).astype(np.intc)
        self._reals = np.zeros(k)
        self._strings = (c_char_p * (is_real.size - k))(*(s for s in strings if s is not None))
        self._arglist = arglist = _Arglist(is_real.size, k, self._places.ctypes.data)
        arglist.reals, arglist.strings = self._reals.ctypes.data, ctypes.addressof(self._strings)
        arglist.own_data, arglist.services = function.own_data, function.library.services.address
        arglist.unwanted = self._is_constant.ctypes.data
        self._derivatives = self.gradient.ctypes.data, self.hessian.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return Application, (self._function, self._texts, self._is_constant)

    def value(self, reals: Vector) -> float:
        """Return the function's value, or NaN if it reports an error."""
        value, error = self._call(reals, None, None)
        return value if error is None else np.nan

    def differentiate(self, reals: Vector) -> None:
        """Fill `gradient`, and `hessian` with the upper triangle by columns. NaN means unknown."""
        self.gradient[:], self.hessian[:] = _UNWRITTEN_SENTINEL, 0.0
        if (error := self._call(reals, *self._derivatives)[1]) is not None:
            self.hessian[:] = np.nan
            if error == b'"':  # AMPL's sign that only the second derivatives are unavailable
                error = self._call(reals, self._derivatives[0], None)[1]
            if error is not None:
                self.gradient[:] = np.nan
        # An unwritten entry is zero, unless all are: then the function has no derivatives.
        unwritten = self.gradient == _UNWRITTEN_SENTINEL
        self.gradient[unwritten] = np.nan if unwritten.all() else 0.0

    def _call(self, reals: Vector, gradient: Any, hessian: Any) -> tuple[float, bytes | None]:
        """Return the value, and the first character of any error message."""
        self._reals[:] = reals
        arglist = self._arglist
        arglist.gradient, arglist.hessian, arglist.error = gradient, hessian, None
        try:
            value = self._function.routine(ctypes.addressof(arglist))
            return value, arglist.error[0] if arglist.error else None
        finally:
            self._function.library.services.end_call()


def named_libraries() -> str:
    """Return the libraries in the environment, with those that AMPL's solvers prefer first."""
    return "\n".join(os.environ.get(name, "") for name in ("ampl_funclibs", "AMPLFUNC"))


def find_functions(names: list[str], libraries: str, where: str) -> list[ImportedFunction]:
    """Look up the named functions. If two libraries define the same name, the first is used."""
    if not names:
        return []
    known: dict[str, ImportedFunction] = {}
    faults = []
    for path in dict.fromkeys(map("".join, _PATH.findall(libraries))):
        try:
            known = _load(_locate(path)).functions | known
        except (OSError, AttributeError) as error:
            faults.append(f" {path} could not be loaded: {error}.")
    for name in names:
        if name not in known:
            cause = f"the imported function {name!r} was not found. {_ADVICE}"
            raise NlError(where, cause + "".join(faults))
    return [known[name] for name in names]


def _find_again(name: str, path: str) -> ImportedFunction:
    return find_functions([name], path, "In a pickled model")[0]


def _locate(name: str) -> str:
    """As in AMPL, a folder means its amplfunc.dll, and a stem may gain or lose _64 (or _32)."""
    path = Path(os.path.abspath(name))
    path = path / "amplfunc.dll" if path.is_dir() else path
    stem = re.sub(r"_(32|64)$", "", path.stem)
    fitting, plain = (path.with_name(it + path.suffix) for it in (f"{stem}_{_BITS}", stem))
    choices = (plain, fitting) if path == plain else (fitting, path, plain)
    return str(next(filter(Path.is_file, choices), path))


def _check_arguments(function: ImportedFunction, is_real: Any) -> None:
    name, arity, count = function.name, function.arity, is_real.size
    if function.kind & ~_TAKES_STRINGS:
        raise ValueError(f"The imported function {name} is random, or does not return a number.")
    fits = count == arity if arity >= 0 else count >= -1 - arity
    if not fits:
        wanted = arity if arity >= 0 else f"at least {-1 - arity}"
        raise ValueError(f"The imported function {name} takes {wanted} arguments, not {count}.")
    if not (is_real.all() or function.kind & _TAKES_STRINGS):
        raise ValueError(f"The imported function {name} takes no strings as arguments.")


class _Library:
    def __init__(self, path: str) -> None:
        self.functions: dict[str, ImportedFunction] = {}
        self.path, self._code = path, ctypes.CDLL(path)
        self.services = Services(self._add)
        entry = getattr(self._code, "funcadd_ASL", None) or self._code.funcadd
        entry.argtypes, entry.restype = [c_void_p], None
        past_foreign_code(lambda: entry(self.services.address), may_unwind=False)
        self.services.end_call()

    def _add(self, name: bytes, code: int, kind: int, arity: int, own_data: int, _: int) -> None:
        text = name.decode(errors="replace")
        function = ImportedFunction(text, _Routine(code), kind, arity, own_data, self)
        self.functions.setdefault(text, function)


_load = functools.cache(_Library)
