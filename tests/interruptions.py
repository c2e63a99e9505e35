"""Interrupting a model's evaluation at each of its lines in turn."""

import copy
import itertools
import signal
import sys

import numpy as np
from numpy.testing import assert_array_equal


def evaluations(functions, x):
    weights = np.arange(1.0, 1 + functions.is_linear.size)
    values = [functions.objective(x), functions.rows(x), functions.gradient(x)]
    matrices = (
        functions.jacobian(x),
        functions.objective_hessian(x),
        functions.rows_hessian(x, weights),
    )
    return np.concatenate([np.ravel(it) for it in (*values, *(m.toarray() for m in matrices))])


def check_every_line(functions, old, new):
    """Wherever a move from `old` to `new` is interrupted, both points must evaluate as before."""
    points, handler = (old, new), signal.getsignal(signal.SIGINT)
    wanted = [evaluations(copy.deepcopy(functions), x) for x in points]
    for line in itertools.count():
        for x, values in zip(points, wanted, strict=True):
            evaluations(functions, old)
            if not _is_interrupted(lambda: evaluations(functions, new), line):
                assert line > 20
                return
            assert signal.getsignal(signal.SIGINT) is handler
            assert_array_equal(evaluations(functions, x), values, f"after line {line}")


_TRACED = "sparsebox.ampl", "sparsebox.autodiff", "sparsebox.core.signals"


def _is_interrupted(work, line):
    """Raise at this line, counting only the first visit to each place in a model's code."""
    seen, earlier = set(), sys.gettrace()

    def trace(frame, event, argument):
        code = frame.f_code
        if not frame.f_globals.get("__name__", "").startswith(_TRACED):
            return None
        # A callback from C cannot guard its own first lines. Only a signal could strike there.
        if event == "line" and code.co_name != "serve":
            seen.add((code, frame.f_lineno, frame.f_back.f_code))
            if len(seen) > line:
                raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(earlier)
    assert len(seen) <= line, "The interrupt was swallowed."
    return False
