"""Time one solve of the obstacle problem. Usage: benchmark.py METHOD SIDE

The methods are "snesvi" and "sparsebox" from a cold start, and with "-grids" from coarser grids.
"""

import resource
import sys
import time

from models import Membrane, snes_of
from petsc4py import PETSc

import sparsebox.petsc

COARSEST_SIDE = 33
SNESVI_RTOL = 1e-2  # of its linear solves; no other power of ten is clearly faster


def snesvi(model):
    snes = snes_of(model)
    snes.ksp.setTolerances(rtol=SNESVI_RTOL)
    snes.solve(None, model.x)
    return snes


def sequenced(models):
    """Grid sequencing, by hand, since petsc4py cannot give SNESVI the bounds on other grids."""
    for coarse, fine in zip(models, models[1:], strict=False):  # noqa: RUF007
        snesvi(coarse)
        coarse.dm.createInterpolation(fine.dm)[0].mult(coarse.x, fine.x)
    return snesvi(models[-1])


def ours(model):
    sparsebox.petsc.use(snes := snes_of(model))
    snes.solve(None, model.x)
    return snes


def main(method, side):
    ours(Membrane(COARSEST_SIDE))  # loads the kernels
    models = [Membrane(side, has_dm=method == "sparsebox-grids")]
    while method == "snesvi-grids" and side > COARSEST_SIDE:
        models.insert(0, Membrane(side := (side + 1) // 2))
    began = time.perf_counter()
    snes = ours(models[0]) if method.startswith("sparsebox") else sequenced(models)
    seconds, memory = (
        time.perf_counter() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    PETSc.Sys.Print(
        f"{method:16} {models[-1].x.size:8} unknowns, {snes.comm.size} ranks: {seconds:6.2f} s,"
        f" {snes.its} steps, residual {snes.norm:.0e}, {memory / 1024:.0f} MB on rank 0"
    )
    if method.startswith("sparsebox"):
        snes.getPythonContext().view(snes, PETSc.Viewer.STDOUT())


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
