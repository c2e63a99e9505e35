"""Install PETSc, MPICH and DOLFINx from conda-forge, and run the tests, example and benchmark.

With the argument "tests" or "benchmark", only that part runs. All ranks stay on this machine.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PREFIX = Path(os.environ.get("SPARSEBOX_VENV", ROOT / ".venv"), "petsc")
PACKAGES = [
    *("python=3.11", "petsc4py>=3.24", "petsc=*=real*", "mpich", "mpi4py", "fenics-dolfinx=0.10"),
    *("numba", "scipy", "threadpoolctl", "pytest"),
]
ENVIRONMENT = os.environ | {
    "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "kernels"])),
    "OMP_NUM_THREADS": "1",
    "MPIR_CVAR_CH4_NETMOD": "ucx",
    "UCX_TLS": "self,sm",
    "UCX_NET_DEVICES": "lo",
    "FI_PROVIDER": "shm",
}
LOCAL = ["-launcher", "fork", "-localhost", "127.0.0.1", "-iface", "lo", "-hosts", "127.0.0.1"]
HANG = 900  # seconds


def install():
    if (PREFIX / "bin/mpiexec").exists():
        return
    if not (tool := next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)):
        sys.exit("This task needs micromamba, mamba or conda on the PATH.")
    channel = ["--override-channels", "-c", "conda-forge"]
    subprocess.run([tool, "create", "-y", "-q", "-p", PREFIX, *channel, *PACKAGES], check=True)


def on_ranks(count, *arguments):
    command = [PREFIX / "bin/mpiexec", *LOCAL, "-n", str(count), "python", *arguments]
    if subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, timeout=HANG).returncode:
        sys.exit(1)


def tests():
    pytest = "-m", "pytest", "-qx", "-p", "no:cacheprovider", "-o", "addopts=--doctest-modules"
    on_ranks(1, *pytest, "sparsebox/adapters/snes")
    for count in (1, 2, 4):
        on_ranks(count, *pytest, "mpi/test_snes.py")
    on_ranks(2, "mpi/contact_in_dolfinx.py")


def benchmark():
    for side in ("513", "1025"):
        for method in ("snesvi", "sparsebox", "snesvi-grids", "sparsebox-grids"):
            on_ranks(1, "mpi/benchmark.py", method, side)
        on_ranks(2, "mpi/benchmark.py", "sparsebox", side)
    for side in ("101", "2001"):
        on_ranks(2, "mpi/benchmark.py", "sparsebox", side)


if __name__ == "__main__":
    install()
    for part in (tests, benchmark):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
