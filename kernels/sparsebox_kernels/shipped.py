"""The compiled kernels that a wheel brings, for one Numba, one Python and a baseline processor.

Each file's name is a hash of all that its code rests on. So code that does not fit is never found,
and the kernel is compiled as usual.
"""

import functools
import hashlib
import pickle
import sysconfig
import zlib
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import serialize

config: Any = numba.config

FOLDER = Path(__file__).parent / "compiled"

# x86-64-v3 is AVX2 with FMA: Intel's processors since 2013, and AMD's since 2015.
_IS_X86 = binding.get_process_triple().startswith("x86_64")
BASELINE = "x86-64-v3" if _IS_X86 else "generic"
_V3_FEATURES = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse4.2 xsave"


def read(name: str) -> Any:
    """Return Numba's record of a compiled kernel. Raise if none fits, or its checksum is wrong."""
    if not runs_here():
        raise LookupError(name)
    return pickle.loads(zlib.decompress(_path(name).read_bytes()))


def write(name: str, record: Any) -> None:
    if (config.CPU_NAME, config.CPU_FEATURES) != (BASELINE, ""):
        raise RuntimeError(
            "A wheel's kernels must be compiled for the baseline processor. "
            f"Set NUMBA_CPU_NAME={BASELINE}, and NUMBA_CPU_FEATURES to nothing."
        )
    FOLDER.mkdir(exist_ok=True)
    _path(name).write_bytes(zlib.compress(serialize.dumps(record)))


@functools.cache
def runs_here() -> bool:
    """Whether this processor has the baseline's features, and Numba is at its usual settings."""
    settings = config.CPU_NAME, config.CPU_FEATURES, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT
    if any(settings) or not FOLDER.is_dir():
        return False
    features = binding.get_host_cpu_features()
    return not _IS_X86 or (config.ENABLE_AVX and all(map(features.get, _V3_FEATURES.split())))


def _path(name: str) -> Path:
    tools = numba.__version__, llvmlite.__version__, sysconfig.get_config_var("EXT_SUFFIX")
    key = f"{name} {tools} {binding.get_process_triple()} {BASELINE}"
    return FOLDER / hashlib.sha256(key.encode()).hexdigest()[:32]
