"""Starts the command `sparsebox`. It is outside the package, whose import takes a second.

Pyomo asks for the version before a solve, and gives up if the answer is slow.
"""

import gc
import sys

__version__ = "0.1.0"

# Imports make no garbage, yet at Python's usual threshold the collector takes a tenth of a run.
_OBJECTS_PER_COLLECTION = 200_000


def launch() -> int:
    if sys.argv[1:] in (["-v"], ["--version"]):
        print(f"sparsebox {__version__}")
        return 0
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from sparsebox_kernels.interpreted import defer_compilation

    if "--compile" not in sys.argv:
        defer_compilation()
    from sparsebox.adapters.command import main

    gc.freeze()
    return main()
