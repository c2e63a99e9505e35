"""Numba's on-disk cache of compiled kernels, with five changes.

An entry expires when a file that the kernel imports changes. A disk error or a damaged file does
not fail a solve. A read-only cache is still read. Loading an entry does not import the compiler.
A kernel that is not in the cache may be among those that a wheel has `shipped`.
"""

import contextlib
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

from . import shipped
from .interpreted import on_compiling

_USUAL_PLACES = caching.CompileResultCacheImpl._locator_classes
_BesideTheSource: Any = next(place for place in _USUAL_PLACES if "InTree" in place.__name__)
_load_alone = caching.FunctionCache._load_overload  # Does not prepare the compiler first.


class _ReadOnlyPlace(_BesideTheSource):
    """Accepts a read-only `__pycache__`, which Numba ignores, though an installer may fill it."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_ReadOnlyPlace":
        return cls(function, file)


class _Places(caching.CompileResultCacheImpl):
    _locator_classes: Any = (*_USUAL_PLACES, _ReadOnlyPlace)


class _LabelledFiles(caching.IndexDataCacheFile):
    """Checks the key of what it loads: after Ctrl-C or a race, the index may name other code."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[1] if stored is not None and stored[0] == key else None


class KernelCache(caching.FunctionCache):
    _impl_class = _Places

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _LabelledFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a kernel without importing the compiler, which would double a short run."""
        rtsys.initialize(context)
        compiled = self._load_own(signature, context) or self._load_shipped(signature, context)
        if compiled is None and (listener := on_compiling.get()):
            listener(self._py_func.__module__.partition(".")[2])
        return compiled

    def shipped_name(self, signature: Any) -> str:
        function = self._py_func
        source = _digest(Path(function.__code__.co_filename))
        return f"{function.__module__}.{function.__name__} {signature} {source}"

    def _load_shipped(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # A damaged file is as good as none.
            return self._impl.rebuild(context, shipped.read(self.shipped_name(tuple(signature))))

    def _load_own(self, signature: Any, context: Any) -> Any:
        try:
            return _load_alone(self, signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            # Saving reads the index first, so a damaged one must go for the new entry to be kept.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # The disk may be full, the index unreadable, or the object code lost to a signal.
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Key on the imports too: a kernel holds their code, but Numba watches only its file."""
        source = Path(self._py_func.__code__.co_filename)
        return super()._index_key(signature, codegen), _digest(source)


@functools.cache
def _digest(source: Path) -> str:
    """Hash a source file together with all the files that it imports from this package."""
    text = source.read_bytes()
    imports = re.findall(r"^from (\.+)([\w.]+) import", text.decode(), re.MULTILINE)
    files = (
        source.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py" for dots, name in imports
    )
    imported = "".join(map(_digest, files))
    return hashlib.sha256(text + imported.encode()).hexdigest()
