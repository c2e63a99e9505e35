"""MKL's PARDISO through ctypes.

pypardiso is not used, since it analyses the matrix at every factorisation, and shares one
handle among all callers.
"""

import contextlib
import ctypes
import ctypes.util
import functools
import os
import weakref
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np

from sparsebox.core.threads import is_single_threaded
from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct.memory import too_big

ANALYSE, FACTOR, SOLVE, _RELEASE = 11, 22, 33, -1  # values of `phase`
POSITIVE_DEFINITE, INDEFINITE, UNSYMMETRIC = 2, -2, 11  # values of `mtype`

# Indices into the settings `iparm`, counted from 0.
OWN_SETTINGS, ORDERING, GIVEN_ORDER, PERTURBATION, SCALING, MATCHING = 0, 1, 4, 9, 10, 12
FACTOR_ENTRIES, FACTOR_MFLOPS, PIVOTING, NEGATIVE_PIVOTS = 17, 18, 20, 22
REPRODUCIBLE_THREADS, ZERO_BASED = 33, 34
METIS = 2  # nested dissection, as a value of iparm[ORDERING]

_SEQUENTIAL = 1  # the threading layer without threads
_OUT_OF_MEMORY = (-2, -9)  # error codes
_INDEX_OVERFLOW = -8  # the error code for 32-bit integers that overflow


@functools.cache
def library() -> Any:
    """MKL, loaded at the first request; None where it is not installed."""
    for path in _library_paths():
        with contextlib.suppress(OSError):
            return _safe_under_fork(ctypes.CDLL(path))
    return None


def _safe_under_fork(mkl: ctypes.CDLL) -> ctypes.CDLL:
    """Keep MKL from using GNU OpenMP, which PyTorch loads and which hangs in a forked child."""
    gnu = os.name == "posix" and hasattr(ctypes.CDLL(None), "GOMP_parallel")
    if gnu and "MKL_THREADING_LAYER" not in os.environ:
        mkl["MKL_Set_Threading_Layer"](_SEQUENTIAL)
    return mkl


def _library_paths() -> Iterator[str]:
    if chosen := os.environ.get("PYPARDISO_MKL_RT"):
        yield chosen
        return
    with contextlib.suppress(metadata.PackageNotFoundError):
        files = metadata.files("mkl") or ()
        yield from (str(file.locate()) for file in files if "mkl_rt" in file.name)
    yield from filter(None, map(ctypes.util.find_library, ("mkl_rt", "mkl_rt.2")))


@functools.cache
def _integer() -> Any:
    """MKL's integer type, which the environment or another package may have set to 64 bits."""
    version = np.full((3, 2), -1, np.int32)
    library()["ilaver"](*(ctypes.c_void_p(part.ctypes.data) for part in version))
    return np.int32 if version[0, 1] == -1 else np.int64


class Handle:
    """One PARDISO factorisation, released when this object is."""

    def __init__(self, kind: int, indptr: Indices, indices: Indices) -> None:
        indptr, indices = (np.asarray(array, _integer()) for array in (indptr, indices))
        self.iparm = np.zeros(64, _integer())
        self.iparm[[OWN_SETTINGS, ZERO_BASED]] = 1
        # PARDISO's reproducible mode keeps the rounding independent of how threads are scheduled.
        threads = 1 if is_single_threaded() else library()["MKL_Get_Max_Threads"]()
        self.iparm[REPRODUCIBLE_THREADS] = threads
        routine = library()["pardiso"]  # Indexing gives an object whose argtypes are not shared.
        routine.argtypes, routine.restype = [ctypes.c_void_p] * 16, None
        self._set_threads = library()["MKL_Set_Num_Threads_Local"]
        state = np.zeros(64, np.int64)
        # PARDISO reads this permutation only if iparm[GIVEN_ORDER] is set.
        self.permutation = np.zeros(indptr.size - 1, _integer())
        arrays = indptr, indices, self.permutation
        self._call = functools.partial(_call, routine, state, self.iparm, kind, *arrays)
        # The factor is not released at exit, when a daemon thread may still be using it.
        weakref.finalize(self, self._call, _RELEASE, None, None, None).atexit = False

    def run(
        self, phase: int, values: Vector, b: Vector | None = None, x: Vector | None = None
    ) -> None:
        before = self._set_threads(int(self.iparm[REPRODUCIBLE_THREADS]))
        try:
            error = self._call(phase, values, b, x)
        finally:
            self._set_threads(before)
        if error in _OUT_OF_MEMORY:
            raise too_big(" for memory")
        if error == _INDEX_OVERFLOW:
            raise too_big(" for 32-bit indices")
        if error:
            raise Singular


def _call(
    routine: Any,
    state: Any,
    iparm: Indices,
    kind: int,
    indptr: Indices,
    indices: Indices,
    permutation: Indices,
    phase: int,
    values: Vector | None,
    b: Vector | None,
    x: Vector | None,
) -> int:
    """Call `pardiso`, which takes even its scalars by address; return its error code."""
    scalars = np.array([1, kind, phase, indptr.size - 1, 0, 0], iparm.dtype)
    first = scalars.ctypes.data
    one, mtype, job, n, silent, error = (first + iparm.itemsize * k for k in range(6))
    arrays = state, values, indptr, indices, permutation, iparm, b, x
    pt, a, ia, ja, perm, flags, rhs, solution = (v if v is None else v.ctypes.data for v in arrays)
    routine(pt, one, one, mtype, job, n, a, ia, ja, perm, one, flags, silent, rhs, solution, error)
    return int(scalars[5])
