"""Time sequences of nearby solves, beside the loop that a user would write.

Each solver runs in a process of its own, to the same tolerance, and its best of a few runs counts.
A case counts only if every solve succeeds, also when judged from x, and the answers agree.
"""

import argparse
import json
import sys
import time
from functools import partial
from statistics import geometric_mean

import numpy as np
from application_peers import TOL
from benchmarks.models.loops import Cooling, Pendulum
from race import print_row, report_of
from sequence_peers import PEERS

HEADER = "| Case | Variables | Milliseconds per solve | Peer | Its milliseconds | Speed-up |"
SOLVES, WARM_UP_SOLVES = 100, 3
MAX_RUNS, ENOUGH_SECONDS = 3, 1.0  # a run is repeated only while the total is short
PROCESS_SECONDS = 120  # enough to compile the kernels after an install
MAX_DIFFERENCE = 1e-4  # between answers of order one, after errors have added up over a loop

# case: its loop, and its peer
CASES = {
    "time-root-225": (partial(Cooling, "root", 225), "Chord"),
    "time-root-1e4": (partial(Cooling, "root", 10**4), "Chord"),
    "time-mcp-225": (partial(Cooling, "mcp", 225), "Active set-BiCGSTAB"),
    "time-mcp-1e4": (partial(Cooling, "mcp", 10**4), "Active set-BiCGSTAB"),
    "control-30": (partial(Pendulum, 30), "Ipopt, warm"),
    "control-300": (partial(Pendulum, 300), "Ipopt, warm"),
}


def measure(loop, solver, solves=SOLVES):
    run = loop.with_sparsebox(tol=TOL) if solver == "sparsebox" else PEERS[solver](loop)
    run(WARM_UP_SOLVES)
    seconds = []
    while len(seconds) < MAX_RUNS and sum(seconds) < ENOUGH_SECONDS:
        start = time.perf_counter()
        answers = run(solves)
        seconds.append(time.perf_counter() - start)
    if solver == "sparsebox":
        if failures := [result.status.name for result in answers if not result.success]:
            return {"ok": False, "why": failures[0]}
        answers = [result.x for result in answers]
    if not loop.accepts(answers):
        return {"ok": False, "why": "failed the test"}
    return {
        "ok": True,
        "variables": answers[0].size,
        "milliseconds": 1000 * min(seconds) / solves,
        "outcome": loop.outcome(answers).tolist(),
    }


def in_new_process(name, solver):
    return report_of([sys.executable, __file__, name, "--solver", solver], PROCESS_SECONDS)


def milliseconds_or_failure(row):
    return f"{row['milliseconds']:.2f}" if row["ok"] else f"not solved: {row['why']}"


def compare(name, peer):
    """Print a row of the table; return the speed-up, or None."""
    ours, theirs = in_new_process(name, "sparsebox"), in_new_process(name, peer)
    speed_up, last_cell = None, ""
    if ours["ok"] and theirs["ok"]:
        difference = np.abs(np.subtract(ours["outcome"], theirs["outcome"])).max()
        if difference <= MAX_DIFFERENCE:
            speed_up = theirs["milliseconds"] / ours["milliseconds"]
        last_cell = f"{speed_up:.2f}" if speed_up else f"answers differ by {difference:.1g}"
    variables = ours.get("variables") or theirs.get("variables")
    cells = [name, f"{variables:,}" if variables else "", milliseconds_or_failure(ours)]
    print_row([*cells, peer, milliseconds_or_failure(theirs), last_cell])
    return speed_up


def main():
    parser, known = argparse.ArgumentParser(description=__doc__), ", ".join(CASES)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {known}")
    parser.add_argument("--solver", help=argparse.SUPPRESS)
    request = parser.parse_args()
    if unknown := [name for name in request.cases if name not in CASES]:
        parser.error(f"no case is named {', '.join(unknown)}; the cases are {known}")
    if request.solver:
        build, _ = CASES[request.cases[0]]
        print(json.dumps(measure(build(), request.solver)))
        return
    print(HEADER)
    print("|---|---|---|---|---|---|")
    names = request.cases or list(CASES)
    speed_ups = [ratio for name in names if (ratio := compare(name, CASES[name][1]))]
    summary = f"{len(speed_ups)} of {len(names)} cases count."
    if speed_ups:
        summary += f" Geometric mean: {geometric_mean(speed_ups):.2f}"
    print(f"\n{summary}")


if __name__ == "__main__":
    main()
