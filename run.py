"""Run a project task in a virtual environment that is set up on first use."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("SPARSEBOX_VENV", ROOT / ".venv"))
INTERPRETER = "Scripts/python.exe" if os.name == "nt" else "bin/python"

ASV_CONFIG = ["--config", "asv_bench/asv.conf.json"]

# task: the extra it needs, and its commands; further arguments go to the last command
TASKS = {
    "example": ("", [["examples/large_systems.py"]]),
    "race": ("[bench]", [["asv_bench/race.py"]]),
    "applications": ("[bench]", [["asv_bench/applications.py"]]),
    "qps": ("[bench]", [["asv_bench/qps.py"]]),
    "sequences": ("[bench]", [["asv_bench/sequences.py"]]),
    "cutest": ("[bench]", [["asv_bench/cutest.py"]]),
    "outcomes": ("[test]", [["asv_bench/outcomes.py"]]),
    "clients": ("[clients]", [["clients/run_tests.py"]]),
    "docs": ("[docs]", [["docs/site/build.py"]]),
    "petsc": ("", [["mpi/launch.py"]]),
    "wheel": ("", [["kernels/build_wheel.py"]]),
    "figures": ("", [["asv_bench/figures.py"]]),
    "compare": (
        "[bench]",
        [
            ["-m", "asv", "machine", "--yes", *ASV_CONFIG],
            ["-m", "asv", "continuous", "--factor", "1.3", "--no-stats", *ASV_CONFIG],
        ],
    ),
    "test": (
        "[test]",
        [
            ["-m", "ruff", "check"],
            ["-m", "ruff", "format", "--check"],
            ["-m", "mypy"],
            ["-m", "pytest", "--numprocesses", "2"],
        ],
    ),
}


def python(environment: Path, *arguments: str) -> None:
    code = subprocess.run([environment / INTERPRETER, *arguments], cwd=ROOT).returncode
    if code:
        sys.exit(code)


def install(environment: Path, extra: str) -> None:
    if not (environment / INTERPRETER).exists():
        venv.create(environment, with_pip=True)
    stamp = environment / f"installed{extra}"
    wanted = f"{ROOT}\n{(ROOT / 'pyproject.toml').read_text()}"
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing into {environment}", flush=True)
        python(environment, "-m", "pip", "install", "--quiet", "--editable", f".{extra}")
        stamp.write_text(wanted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    request = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("sparsebox needs Python 3.11 or later")
    extra, (*first, last) = TASKS[request.task]
    # IDAES and WaterTAP pin versions of their own, so they get an environment to themselves.
    environment = ENVIRONMENT / "clients" if request.task == "clients" else ENVIRONMENT
    install(environment, extra)
    for command in [*first, [*last, *request.arguments]]:
        python(environment, *command)


if __name__ == "__main__":
    main()
