"""Compiling every kernel ahead of its first call, for the signature that its annotations state."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from numba import types

from . import shipped

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


def compile_all(announce: Callable[[str], None]) -> None:
    """Fill the cache. A kernel that is in it already, or that came with a wheel, is only loaded."""
    for module, kernels in all_kernels():
        announce(module)
        for kernel in kernels:
            kernel.compile(signature_of(kernel))


def ship_all() -> None:
    """Compile for a wheel. The cache must start empty, since loaded code cannot be saved again."""
    compile_all(lambda module: print(f"Compiling {module} for {shipped.BASELINE}", flush=True))
    for _, kernels in all_kernels():
        for kernel in kernels:
            signature, cache = signature_of(kernel), kernel._cache
            record = cache._impl.reduce(kernel.overloads[signature])
            shipped.write(cache.shipped_name(signature), record)


def all_kernels() -> Iterator[tuple[str, list[Any]]]:
    """Each module's public kernels. The others are compiled into their callers."""
    for found in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        named = vars(importlib.import_module(found.name)).items()
        public = [getattr(it, "compiled", it) for name, it in named if not name.startswith("_")]
        own = [it for it in public if hasattr(it, "overloads") and it.__module__ == found.name]
        if own:
            yield found.name.partition(".")[2], own


def signature_of(kernel: Any) -> tuple[Any, ...]:
    hints = get_type_hints(kernel.py_func, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return eval(get_args(hint)[1], dict(vars(types)))
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(part) for part in get_args(hint)])
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
    return _SCALARS[hint]
