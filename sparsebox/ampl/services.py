"""The table of services, `AmplExports`, that a library of imported functions is given."""

import ctypes
import os
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_char_p, c_int, c_size_t, c_ulong, c_void_p
from functools import cmp_to_key
from typing import Any

_INTERFACE_DATE = 20160307  # The version of AMPL's interface, which tells what the table has.
# In the table's order. Lower-case names are those of the C library.
_ENTRIES = """stderr Addfunc Date fprintf printf sprintf vfprintf vsprintf strtod Crypto Solver
    AtExit AtReset Tempmem AddTableHandler Private Qsortv stdin stdout clearerr fclose fdopen feof
    ferror fflush fgetc fgets fileno fopen fputc fputs fread freopen fscanf fseek ftell fwrite
    pclose perror popen puts rewind scanf setbuf setvbuf sscanf tempnam tmpfile tmpnam ungetc
    AuxInfo getenv Breakfunc Breakarg snprintf vsnprintf Addrand Addrandinit"""
_NULL_DATA = "Solver", "Private", "AuxInfo", "Breakarg"
_STREAMS = {"stdin": (0, b"r"), "stdout": (1, b"w"), "stderr": (2, b"w")}
# PYFUNCTYPE holds the GIL, since few libraries are thread-safe.
_Comparison = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_SeedSetter = ctypes.PYFUNCTYPE(None, c_void_p, c_ulong)


class Services:
    """One library's table. `add` is called for each function that the library registers.

    A service that neither this class nor the C library has does nothing and returns null. Among
    those are the exit and reset handlers, since a library stays loaded until the process ends.
    """

    def __init__(self, add: Callable[[bytes, int, int, int, int, int], None]) -> None:
        # By thread: the memory lent during its present call, and the first exception of a service.
        self._lent: dict[int, list[Any]] = {}
        self._errors: dict[int, BaseException] = {}
        pointer, service = c_void_p, self._service
        own: dict[str, Any] = dict.fromkeys(_NULL_DATA) | {
            "Date": _INTERFACE_DATE,
            "Addfunc": service(add, c_char_p, pointer, c_int, c_int, pointer, pointer),
            "Tempmem": service(self._lend, pointer, c_size_t),
            "Qsortv": service(_sort, pointer, c_size_t, c_size_t, _Comparison, pointer),
            "Addrandinit": service(_seed, pointer, _SeedSetter, pointer),
        }
        system = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
        nothing = service(lambda: None)
        self._entries: list[Any] = [
            own[name] if name in own else _from_c_library(system, name) or nothing
            for name in _ENTRIES.split()
        ]
        addresses = [ctypes.cast(entry, c_void_p) for entry in self._entries]
        self._table = (c_void_p * len(addresses))(*addresses)
        self.address = ctypes.addressof(self._table)

    def end_call(self) -> None:
        """Free what was lent during this thread's call, and raise any exception of a service."""
        self._lent.pop(thread := threading.get_ident(), None)
        if (error := self._errors.pop(thread, None)) is not None:
            raise error

    def _service(self, function: Callable[..., int | None], *argument_types: Any) -> Any:
        def serve(*arguments: Any) -> int | None:
            # No exception can pass through C, and the library goes on with the result. So the
            # exception waits for `end_call`, and the service is tried once more.
            for _ in range(2):
                try:
                    return function(*arguments)
                except BaseException as error:
                    self._errors.setdefault(threading.get_ident(), error)
            return None

        return CFUNCTYPE(c_void_p, *argument_types)(serve)

    def _lend(self, _: int, size: int) -> int:
        # The extra zero byte ends a text that Windows's _snprintf has cut off and left open.
        block = ctypes.create_string_buffer(size + 1)
        self._lent.setdefault(threading.get_ident(), []).append(block)
        return ctypes.addressof(block)


def _sort(first: int, count: int, size: int, compare: Any, own_data: int) -> None:
    """Sort as C's qsort does, but pass `own_data` on to each comparison."""
    if count and size:
        key = cmp_to_key(lambda a, b: compare(a, b, own_data))
        items = sorted(range(first, first + count * size, size), key=key)
        ctypes.memmove(first, b"".join(ctypes.string_at(at, size) for at in items), count * size)


def _seed(_: int, set_seed: Any, own_data: int) -> None:
    """Seed a library's random numbers with a constant, so that equal input gives equal output."""
    set_seed(own_data, 1)


def _from_c_library(system: Any, name: str) -> Any:
    """Return the C library's function or standard stream of this name, or None if it has none."""
    if name not in _STREAMS:
        # Windows has some only with an underscore, such as _snprintf and _popen.
        return name.islower() and (getattr(system, name, None) or getattr(system, f"_{name}", None))
    for symbol in (name, f"__{name}p"):
        if hasattr(system, symbol):
            return c_void_p.in_dll(system, symbol)
    # Windows does not export its streams, so a new one is opened on the same descriptor.
    fdopen = ctypes.cast(_from_c_library(system, "fdopen"), CFUNCTYPE(c_void_p, c_int, c_char_p))
    return fdopen(*_STREAMS[name]) or _open_null_device(system)


def _open_null_device(system: Any) -> int:
    """Return a stream for a process that has no console."""
    fopen = ctypes.cast(system.fopen, CFUNCTYPE(c_void_p, c_char_p, c_char_p))
    return fopen(os.fsencode(os.devnull), b"r+")
