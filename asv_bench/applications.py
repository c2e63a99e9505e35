"""Time sparsebox, with default options, on application models, beside what users run today.

Each solver runs once, in a process of its own. A case is solved if sparsebox reports success, the
residual or violation recomputed from x is small, and the peer found no clearly lower objective.
"""

import argparse
import json
import sys
import time
import warnings
from statistics import geometric_mean

from application_peers import PEERS
from benchmarks.models.catalogue import APPLICATIONS
from race import draw, print_row, report_of

HEADER = "| Case | Function | Variables | Seconds | Iterations | Peer | Its seconds | Speed-up |"
SET_UP_SECONDS = 15  # what a process gets beyond the limit, to start and to build its model
BRIEF_SECONDS = 0.1  # a shorter time is shown with one more digit
OBJECTIVE_TOL = 1e-4
LEAST_SPEED_UP = 0.01  # in the mean, so that no one case decides it


def verdict(model, x):
    if not model.accepts(x):
        return {"ok": False, "why": "failed the test"}
    return {"ok": True, "objective": model.objective(x)}


def measure_sparsebox(model, limit):
    solve = model.call()
    solve(maxiter=1, max_time=0.5)  # loads the kernels and MKL
    start = time.perf_counter()
    result = solve(max_time=limit)
    row = {
        "function": model.function,
        "variables": model.x0.size,
        "seconds": time.perf_counter() - start,
        "iterations": result.nit,
    }
    if not result.success:
        return row | {"ok": False, "why": result.status.name}
    return row | verdict(model, result.x)


def measure(case, solver, limit):
    warnings.simplefilter("ignore")  # trial points overflow in some models
    model = case.build(case.size)
    if solver == "sparsebox":
        return measure_sparsebox(model, limit)
    x, seconds = PEERS[solver](model)
    return {"seconds": seconds} | verdict(model, x)


def in_new_process(script, name, solver, limit):
    command = [sys.executable, script, name, "--solver", solver, "--limit", str(limit)]
    return report_of(command, limit + SET_UP_SECONDS)


def is_worse(objective, rival):
    return objective > rival + OBJECTIVE_TOL * max(0.1, abs(rival))


def seconds_or_failure(row):
    if not row["ok"]:
        return f"not solved: {row['why']}"
    return f"{row['seconds']:.{3 if row['seconds'] < BRIEF_SECONDS else 2}f}"


def compare(script, name, peer, limit):
    """Print a row of the table; return whether the case is solved, and the speed-up or None."""
    ours = in_new_process(script, name, "sparsebox", limit)
    theirs = in_new_process(script, name, peer, limit) if peer else None
    speed_up = None
    if ours["ok"] and theirs and theirs["ok"]:
        if is_worse(ours["objective"], theirs["objective"]):
            why = f"objective {ours['objective']:.6g} against {theirs['objective']:.6g}"
            ours |= {"ok": False, "why": why}
        else:
            speed_up = theirs["seconds"] / ours["seconds"]
    cells = [
        name,
        f"`{ours['function']}`" if "function" in ours else "",
        f"{ours['variables']:,}" if "variables" in ours else "",
        seconds_or_failure(ours),
        str(ours.get("iterations", "")),
        peer or "none",
        seconds_or_failure(theirs) if theirs else "",
        f"{speed_up:.2f}" if speed_up else "",
    ]
    print_row(cells)
    return ours["ok"], speed_up


def parse_request(cases, description):
    parser = argparse.ArgumentParser(description=description)
    known = ", ".join(cases)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {known}")
    parser.add_argument("--limit", type=float, default=60, help="seconds per solver, by default 60")
    parser.add_argument("--chart", metavar="FILE", help="a file to draw the speed-ups in")
    parser.add_argument("--no-peers", action="store_true", help="run only sparsebox")
    parser.add_argument("--solver", help=argparse.SUPPRESS)
    request = parser.parse_args()
    if unknown := [name for name in request.cases if name not in cases]:
        parser.error(f"no case is named {', '.join(unknown)}; the cases are {known}")
    return request


def main(script, cases, description):
    """Run the command in the file `script`, which each solver's process runs again."""
    request = parse_request(cases, description)
    if request.solver:
        print(json.dumps(measure(cases[request.cases[0]], request.solver, request.limit)))
        return
    print(HEADER)
    print("|---|---|---|---|---|---|---|---|")
    names, solved, speed_ups = request.cases or list(cases), 0, {}
    for name in names:
        peer = None if request.no_peers else cases[name].peer
        ok, speed_up = compare(script, name, peer, request.limit)
        solved += ok
        if speed_up:
            speed_ups[name] = speed_up
    summary = f"Solved {solved} of {len(names)}."
    if speed_ups:
        mean = geometric_mean(max(ratio, LEAST_SPEED_UP) for ratio in speed_ups.values())
        summary += f" Geometric mean on the {len(speed_ups)} that a peer solved too: {mean:.2f}"
    print(f"\n{summary}")
    if request.chart and speed_ups:
        draw(speed_ups, request.chart, rival="the peer")


if __name__ == "__main__":
    main(__file__, APPLICATIONS, __doc__)
