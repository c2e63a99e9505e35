"""Time sparsebox beside SciPy, PyAMG, Ipopt and PETSc, each in a process of its own.

A time counts only if the answer passes a test made here. A peer that is not installed is left out.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import types
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import MagicMock

import peers
import scipy.sparse as sp

PEERS = {
    "SciPy Newton": peers.scipy_newton,
    "PyAMG Newton": peers.pyamg_newton,
    "SciPy trf": peers.scipy_trf,
    "SciPy L-BFGS-B": peers.scipy_lbfgsb,
    "Ipopt": peers.ipopt,
    "PETSc SS": partial(peers.petsc_snes, method="vinewtonssls", linear="petsc"),
    "PETSc RS": partial(peers.petsc_snes, method="vinewtonrsls", linear="umfpack"),
    "PETSc RS, hypre": partial(peers.petsc_snes, method="vinewtonrsls", linear="hypre"),
    "PETSc RS, ILU": partial(peers.petsc_snes, method="vinewtonrsls", linear="ilu"),
    "PETSc LS, hypre": partial(peers.petsc_snes, method="newtonls", linear="hypre"),
    "PETSc LS, ILU": partial(peers.petsc_snes, method="newtonls", linear="ilu"),
    "PETSc BLMVM": partial(peers.petsc_tao, method="blmvm"),
    "PETSc TRON": partial(peers.petsc_tao, method="tron"),
    "PETSc TRON, hypre": partial(peers.petsc_tao, method="tron", preconditioner="hypre"),
}
RIVALS = {
    "root": ["SciPy Newton", "PETSc SS"],
    "chemical": ["SciPy trf"],  # the others fail on it
    "mcp": ["PETSc RS"],
    "gradient": ["SciPy L-BFGS-B", "PETSc BLMVM"],
    "hessian": ["PETSc TRON", "PETSc TRON, hypre"],
    "nlp": ["Ipopt"],
    "least_squares": ["SciPy trf"],
    "bratu-3d": ["PETSc LS, hypre", "PETSc LS, ILU"],
    "obstacle-3d": ["PETSc RS, ILU"],
    "torsion-1e6": ["PETSc TRON, hypre"],
    **dict.fromkeys(["bratu", "bratu-1e6"], ("PETSc LS, hypre", "PyAMG Newton")),
    **dict.fromkeys(["obstacle", "obstacle-1e6", "convection", "bratu-mcp"], ("PETSc RS, hypre",)),
}
# sparsebox has glibc keep large temporaries in the heap, so every solver gets that setting.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(31 * 2**20), "MALLOC_TRIM_THRESHOLD_": str(62 * 2**20)}


def load_problems_without_the_solvers():
    """Debian's PETSc runs under the system's Python, which has no Numba and an older SciPy."""
    root = Path(__file__).resolve().parents[1]
    sys.path.append(str(root / "kernels"))
    sys.modules["numba"], sys.modules["sparsebox"] = MagicMock(), types.ModuleType("sparsebox")
    sys.modules["sparsebox_kernels.jit"] = MagicMock()
    sys.modules["sparsebox"].__path__ = [str(root / "sparsebox")]
    if not hasattr(sp, "diags_array"):
        sp.diags_array = lambda diagonals, offsets=0, **rest: sp.diags(diagonals, offsets, **rest)
        sp.eye_array, sp.block_array = sp.eye, sp.bmat


def measure(name, solver):
    if solver != "sparsebox":
        load_problems_without_the_solvers()
    from benchmarks.cases import CASES, error, solve

    case, seconds, row = CASES[name], [], {}
    run = partial(PEERS.get(solver, solve), case)
    run(case.build(20_000 if solver == "sparsebox" else 1000))
    p = case.build(case.n)
    while len(seconds) < 3 and sum(seconds) < 6:
        start = time.perf_counter()
        answer = run(p)
        seconds.append(time.perf_counter() - start)
    if solver == "sparsebox":
        row = {part: spent / answer.timings["total"] for part, spent in answer.timings.items()}
        answer = answer.x
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return row | {
        "ok": bool(error(case, p, answer) <= 10 * case.tol),
        "seconds": min(seconds),
        "MB": megabytes,
    }


def report_of(command, seconds, **variables):
    """Run a solver's process; return the JSON on its last line, or why there is none."""
    settings = {"env": os.environ | ALLOCATOR | variables, "capture_output": True, "text": True}
    try:
        done = subprocess.run(command, timeout=seconds, **settings)
    except subprocess.TimeoutExpired:
        return {"ok": False, "why": f"over {seconds:g} s"}
    if done.returncode:
        last_words = done.stderr.strip().rpartition("\n")[2]  # none if a signal ended it
        return {"ok": False, "why": last_words or f"exit code {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])


def in_new_process(name, solver):
    python, variables = sys.executable, {}
    debian = sorted(Path("/usr/lib/petscdir").glob("petsc3*/*-real"))
    if solver.startswith("PETSc") and debian:
        python = "/usr/bin/python3"
        variables = {
            "PETSC_DIR": str(debian[0]),
            "PYTHONPATH": f"{debian[0]}/lib/python3/dist-packages",
        }
    return report_of([python, __file__, name, "--solver", solver], 120, **variables)


def print_row(cells):
    print("|", " | ".join(cells), "|", flush=True)


def race(name, kind):
    """Print a row of the table; return the speed-up, or None."""
    rows = {
        solver: in_new_process(name, solver)
        for solver in ["sparsebox", *RIVALS.get(name, RIVALS[kind])]
    }
    for solver, row in rows.items():
        if not row["ok"]:
            print(f"{name}: {solver}: {row.get('why', 'failed the test')}", file=sys.stderr)
    ours, passed = rows.pop("sparsebox"), [solver for solver, row in rows.items() if row["ok"]]
    if not (ours["ok"] and passed):
        return None
    best = min(passed, key=lambda solver: rows[solver]["seconds"])
    speed_up, least = (
        rows[best]["seconds"] / ours["seconds"],
        min(rows[solver]["MB"] for solver in passed),
    )
    split = " / ".join(
        f"{100 * ours[part]:.0f}" for part in ("functions", "linear_algebra", "other")
    )
    cells = [
        name,
        f"{ours['seconds']:.2f}",
        best,
        f"{rows[best]['seconds']:.2f}",
        f"{speed_up:.1f}",
        split,
    ]
    print_row([*cells, f"{ours['MB']} / {least}"])
    return speed_up


def draw(speed_ups, path, rival="the fastest peer"):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(7, 6), layout="constrained")
    ax.bar_label(ax.barh(list(speed_ups)[::-1], list(speed_ups.values())[::-1]), fmt=" %.1f")
    ax.margins(x=0.1)
    ax.set_xscale("log")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel(f"times faster than {rival}")
    plt.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--chart", help="a file to draw the speed-ups in")
    parser.add_argument("--solver", help=argparse.SUPPRESS)
    request = parser.parse_args()
    if request.solver:
        print(json.dumps(measure(request.cases[0], request.solver)))
        return
    from benchmarks.cases import CASES

    print(
        "| Case | Seconds | Fastest peer | Its seconds | Speed-up | Split, % | MB, ours / least |"
    )
    print("|---|---|---|---|---|---|---|")
    found = {
        name: ratio for name in request.cases or CASES if (ratio := race(name, CASES[name].kind))
    }
    if found:
        print(f"\nGeometric mean: {geometric_mean(found.values()):.1f}")
    if request.chart:
        draw(found, request.chart)


if __name__ == "__main__":
    main()
