"""Every example runs, at a small size, and so does every code block in the docs."""

import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [
    page
    for page in [*sorted(ROOT.glob("docs/*.md")), ROOT / "README.md"]
    if "```python" in page.read_text()
]

NEEDS = {"with_jax": "asdex", "with_pyamg": "pyamg", "with_petsc": "petsc4py"}

# name: the arguments of its main(), and something it must print
SMALL = {
    "large_systems": ([2000], "banded"),
    "with_jax": ([300], "SUCCESS"),
    "with_pyamg": ([12], "SUCCESS"),
    "with_petsc": ([30], "SUCCESS"),
    "with_casadi": ([50], "SUCCESS"),
    "with_pyomo": ([100], "optimal: length 1.08"),
    "optimal_control": ([200], "SUCCESS"),
    "predictive_control": ([10], "warm"),
    "deblurring": ([60], "Solved"),
    "four_scalings": ([200, 300], "Slowest first: x^3, x^2, x, x / (A'Ax)"),
    "degenerate_rates": ([], "identification: 3 steps"),
    "obstacle": ([40], "SUCCESS"),
    "market_equilibrium": ([], "Solved"),
    "traffic_equilibrium": ([8, 3], "Solved"),
    "american_option": ([800, 400], "money: 6.09"),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, run_python):
    if (package := NEEDS.get(path.stem)) and not importlib.util.find_spec(package):
        pytest.skip(f"needs {package}")
    arguments, expected = SMALL[path.stem]
    # In a process of its own: JAX and Matplotlib change the one they are loaded into.
    code = f"import runpy; runpy.run_path({str(path)!r})['main'](*{arguments})"
    assert expected in run_python(code, MPLBACKEND="Agg")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs(path, run_python):
    blocks = re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    assert blocks
    assert run_python("\n".join([*blocks, "print('reached the end')"]), MPLBACKEND="Agg").endswith(
        "end"
    )
