"""Build a wheel into dist/ that holds the kernels compiled, for this Numba and this Python."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from sparsebox_kernels.shipped import BASELINE

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = "sparsebox", "sparsebox_launcher", "kernels/sparsebox_kernels"
FILES = "pyproject.toml", "README.md", "LICENSE"


def main():
    # The work is done in a copy, so that the checkout never holds code for the baseline.
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "source")
        for package in PACKAGES:
            shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("__pyc*"))
        for file in FILES:
            shutil.copy(ROOT / file, copy)
        settings = {name: it for name, it in os.environ.items() if not name.startswith("NUMBA_")}
        settings |= {"NUMBA_CPU_NAME": BASELINE, "NUMBA_CPU_FEATURES": ""}
        settings |= {"NUMBA_CACHE_DIR": scratch, "PYTHONDONTWRITEBYTECODE": "1"}
        ship = "from sparsebox_kernels.ahead import ship_all; ship_all()"
        subprocess.run([sys.executable, "-c", ship], cwd=copy / "kernels", env=settings, check=True)
        build = ["-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", ROOT / "dist", copy]
        subprocess.run([sys.executable, *build], check=True)
    print(*ROOT.glob("dist/*.whl"), sep="\n")


if __name__ == "__main__":
    main()
