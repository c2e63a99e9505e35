"""Starts the command `sparsebox`. It is outside the package, whose import takes a second.

Pyomo asks for the version before a solve, and gives up if the answer is slow.
"""

import gc
import sys

__version__ = "0.1.0"


def launch() -> int:
    if sys.argv[1:] in (["-v"], ["--version"]):
        print(f"sparsebox {__version__}")
        return 0
    gc.disable()  # the imports make no garbage, yet looking for it takes a tenth of a short run
    from sparsebox.api.command import main

    gc.freeze()
    gc.enable()
    return main()
