"""Time sparsebox, with default options, on convex quadratic programs, beside PIQP.

The cases are run and judged as the applications are.
"""

from applications import main
from benchmarks.models.catalogue import QPS

if __name__ == "__main__":
    main(__file__, QPS, __doc__)
