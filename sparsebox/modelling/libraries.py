"""Imported functions: shared libraries with the `funcadd` interface of AMPL's solver library.

A model only names its functions. The libraries come from the environment variable AMPLFUNC, so
reading a file never runs code that the file chose.
"""

import ctypes
import functools
import os
import shlex
from collections.abc import Sequence
from ctypes import c_char_p, c_double, c_int, c_size_t, c_ulong, c_void_p
from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.types import Vector
from sparsebox.modelling.nl_header import NlError

# This bit of an imported function's kind says that it accepts string arguments. Any other bit marks
# a function that is random or does not return a number, which a solver cannot use.
_TAKES_STRINGS = 1
# The gradient is filled with this value before a call, to detect the entries that the imported
# function leaves unwritten. No function returns it by chance.
_UNWRITTEN_SENTINEL = 1.234e-307
# This date (YYYYMMDD) is passed to a library as the version of AMPL's interface. It tells the
# library which entries the table of services has.
_INTERFACE_DATE = 20160307
# These are the entries of the table of services that a library is given, in order. Lower-case names
# are those of the C library.
_SERVICES = """stderr Addfunc Date fprintf printf sprintf vfprintf vsprintf strtod Crypto Solver
    AtExit AtReset Tempmem AddTableHandler Private Qsortv stdin stdout clearerr fclose fdopen feof
    ferror fflush fgetc fgets fileno fopen fputc fputs fread freopen fscanf fseek ftell fwrite
    pclose perror popen puts rewind scanf setbuf setvbuf sscanf tempnam tmpfile tmpnam ungetc
    AuxInfo getenv Breakfunc Breakarg snprintf vsnprintf Addrand Addrandinit"""
_ADVICE = "Name its library in the environment variable AMPLFUNC, with one path on each line."


class _Arglist(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("count", "real_count")),
        *((name, c_void_p) for name in ("places", "reals", "strings", "gradient", "hessian")),
        *((name, c_void_p) for name in ("unwanted", "own_data", "services", "function", "tva")),
        ("error", c_char_p),
        *((name, c_void_p) for name in ("memory", "private")),
        ("command_counts", c_int * 4),
    )


# A call through PYFUNCTYPE holds the GIL, which is needed as few such libraries are thread-safe.
_Routine = ctypes.PYFUNCTYPE(c_double, c_void_p)


class ImportedFunction(NamedTuple):
    name: str
    routine: Any
    kind: int
    arity: int  # if negative, the function takes at least -1 - arity arguments
    own_data: int | None
    library: "_Library"


class Application:
    """An imported function with the buffers for one list of arguments.

    `strings` has an entry for each argument: its text, or None if it is a real number.
    """

    def __init__(self, function: ImportedFunction, strings: Sequence[bytes | None]) -> None:
        is_real = np.array([string is None for string in strings], bool)
        _check_arguments(function, is_real)
        self._function, k = function, int(is_real.sum())
        self.gradient, self.hessian = np.zeros(k), np.zeros(k * (k + 1) // 2)
        self._places = np.where(is_real, is_real.cumsum() - 1, -(~is_real).cumsum()).astype(np.intc)
        self._reals = np.zeros(k)
        self._strings = (c_char_p * (is_real.size - k))(*(s for s in strings if s is not None))
        self._arglist = arglist = _Arglist(is_real.size, k, self._places.ctypes.data)
        arglist.reals, arglist.strings = self._reals.ctypes.data, ctypes.addressof(self._strings)
        arglist.own_data, arglist.services = function.own_data, function.library.services
        self._derivatives = self.gradient.ctypes.data, self.hessian.ctypes.data

    def value(self, reals: Vector) -> float:
        """Return the function's value, or NaN if it reports an error."""
        value, error = self._call(reals, None, None)
        return value if error is None else np.nan

    def differentiate(self, reals: Vector) -> None:
        """Fill `gradient`, and `hessian` with the upper triangle by columns. NaN means unknown."""
        self.gradient[:], self.hessian[:] = _UNWRITTEN_SENTINEL, 0.0
        if (error := self._call(reals, *self._derivatives)[1]) is not None:
            self.hessian[:] = np.nan
            # If the imported function's error message starts with a double quote, only its second
            # derivatives are unavailable, so it is called again for the gradient alone.
            if error.startswith(b'"'):
                error = self._call(reals, self._derivatives[0], None)[1]
            if error is not None:
                self.gradient[:] = np.nan
        # A function may leave a zero derivative unwritten. If it writes no entry at all, it
        # provides no derivatives.
        unwritten = self.gradient == _UNWRITTEN_SENTINEL
        self.gradient[unwritten] = np.nan if unwritten.all() else 0.0

    def _call(self, reals: Vector, gradient: Any, hessian: Any) -> tuple[float, bytes | None]:
        arglist, self._reals[:] = self._arglist, reals
        arglist.gradient, arglist.hessian, arglist.error = gradient, hessian, None
        arglist.memory = key = id(self)
        value, error = self._function.routine(ctypes.addressof(arglist)), arglist.error
        self._function.library.lent.pop(key, None)
        return value, error


def find_functions(names: list[str], libraries: str, where: str) -> list[ImportedFunction]:
    """Look up the named functions. If two libraries define the same name, the first is used."""
    known: dict[str, ImportedFunction] = {}
    faults = []
    for path in _paths(libraries) if names else ():
        try:
            known = _load(os.path.abspath(path)).functions | known
        except (OSError, AttributeError) as error:
            faults.append(f" {path} could not be loaded: {error}.")
    for name in names:
        if name not in known:
            cause = f"the imported function {name!r} was not found. {_ADVICE}"
            raise NlError(where, cause + "".join(faults))
    return [known[name] for name in names]


def _paths(libraries: str) -> list[str]:
    """Split the value of AMPLFUNC, in which each line is one path or several quoted paths."""
    lines = filter(None, map(str.strip, libraries.splitlines()))
    words = (shlex.split(line, posix=False) if line[0] in "\"'" else [line] for line in lines)
    return [path.strip("\"'") for paths in words for path in paths]


def _check_arguments(function: ImportedFunction, is_real: Any) -> None:
    name, arity, count = function.name, function.arity, is_real.size
    if function.kind & ~_TAKES_STRINGS:
        raise ValueError(f"The imported function {name} is random, or does not return a number.")
    if count != arity if arity >= 0 else count < -1 - arity:
        wanted = arity if arity >= 0 else f"at least {-1 - arity}"
        raise ValueError(f"The imported function {name} takes {wanted} arguments, not {count}.")
    if not (is_real.all() or function.kind & _TAKES_STRINGS):
        raise ValueError(f"The imported function {name} takes no strings as arguments.")


class _Library:
    """A loaded shared library, with the functions that it has registered.

    It stays loaded until the process ends, so the exit and reset handlers that it registers are
    ignored.
    """

    def __init__(self, path: str) -> None:
        self.functions: dict[str, ImportedFunction] = {}
        # This maps each caller to the buffers that an imported C function has requested through
        # AMPL's Tempmem callback. It keeps them alive until that call returns.
        self.lent: dict[int, list[Any]] = {}
        self._code, callback, three = ctypes.CDLL(path), ctypes.CFUNCTYPE, [c_void_p] * 3
        ignore = callback(None, *three)(lambda *arguments: None)
        self._own: dict[str, Any] = {
            "Addfunc": callback(None, c_char_p, c_void_p, c_int, c_int, *three[:2])(self._add),
            "Tempmem": callback(c_void_p, c_void_p, c_size_t)(self._lend),
            "Addrandinit": callback(None, *three)(_seed),
            "Date": _INTERFACE_DATE,
        } | dict.fromkeys(("AtExit", "AtReset", "AddTableHandler", "Addrand"), ignore)
        entries: list[Any] = [
            self._own.get(name) or _from_c_library(name) for name in _SERVICES.split()
        ]
        self._table = (c_void_p * len(entries))(*(ctypes.cast(e, c_void_p) for e in entries))
        self.services = ctypes.addressof(self._table)
        self._code.funcadd_ASL(self._table)

    def _add(self, name: bytes, code: int, kind: int, arity: int, own_data: int, _: int) -> None:
        text = name.decode(errors="replace")
        self.functions[text] = ImportedFunction(text, _Routine(code), kind, arity, own_data, self)

    def _lend(self, borrower: int, size: int) -> int:
        self.lent.setdefault(borrower, []).append(block := ctypes.create_string_buffer(size))
        return ctypes.addressof(block)


_load = functools.cache(_Library)


def _seed(services: int, set_seed: int, own_data: int) -> None:
    """Seed a library's random numbers with a constant, so that equal input gives equal output."""
    ctypes.CFUNCTYPE(None, c_void_p, c_ulong)(set_seed)(own_data, 1)


def _from_c_library(name: str) -> Any:
    """Return the C library's function or standard stream of this name, or None if it has none."""
    system = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
    if not name.startswith("std"):
        return getattr(system, name, None) if name.islower() else None
    symbols = [symbol for symbol in (name, f"__{name}p") if hasattr(system, symbol)]
    return c_void_p.in_dll(system, symbols[0]) if symbols else None
