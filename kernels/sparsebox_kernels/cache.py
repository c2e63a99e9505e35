"""Numba's cache, mended where it would give old code, fail a solve, or go unread."""

import contextlib
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

_USUAL_PLACES = caching.CompileResultCacheImpl._locator_classes
_BesideTheSource: Any = next(place for place in _USUAL_PLACES if "InTree" in place.__name__)
_load_alone = caching.FunctionCache._load_overload


class _ReadOnlyPlace(_BesideTheSource):
    """Numba ignores a cache that it cannot write to, though the installer may have filled it."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_ReadOnlyPlace":
        return cls(function, file)


class _Places(caching.CompileResultCacheImpl):
    _locator_classes: Any = (*_USUAL_PLACES, _ReadOnlyPlace)


class KernelCache(caching.FunctionCache):
    _impl_class = _Places

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it needs to compile, which doubles a short run."""
        rtsys.initialize(context)
        with contextlib.suppress(OSError):
            return _load_alone(self, signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """A kernel holds the code of what it imports, but Numba watches only its own file."""
        source = Path(self._py_func.__code__.co_filename)
        return super()._index_key(signature, codegen), _digest(source)


@functools.cache
def _digest(source: Path) -> str:
    """Of a file and of all that it imports from this package."""
    text = source.read_bytes()
    imports = re.findall(r"^from (\.+)([\w.]+) import", text.decode(), re.MULTILINE)
    files = (
        source.parents[len(dots) - 1] / f"{name.replace('.', '/')}.py" for dots, name in imports
    )
    imported = "".join(map(_digest, files))
    return hashlib.sha256(text + imported.encode()).hexdigest()
