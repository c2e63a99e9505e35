"""Every example runs, at its default size, and so does every code block in the docs."""

import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [
    page
    for page in [*sorted(ROOT.glob("docs/**/*.md")), ROOT / "README.md"]
    if "```python" in page.read_text()
]

NEEDS = {
    "predictive_control": "asdex",
    "inverse_obstacle": "asdex",
    "with_jax": "asdex",
    "with_pyamg": "pyamg",
    "with_petsc": "petsc4py",
}

# What each must print.
EXPECTED = {
    "bifurcation_diagram": "no cap: folds at p = [3.51383]",
    "large_systems": "banded",
    "inverse_obstacle": "The misfit fell",
    "toll": "A second solve gives",
    "with_jax": "SUCCESS",
    "with_pyamg": "SUCCESS",
    "with_petsc": "SUCCESS",
    "with_casadi": "SUCCESS",
    "with_pyomo": "optimal: length 1.08",
    "optimal_control": "SUCCESS",
    "predictive_control": "warm",
    "deblurring": "Solved",
    "four_scalings": "Slowest first: x^3, x^2, x, x / (A'Ax)",
    "degenerate_rates": "identification: 3 steps",
    "obstacle": "SUCCESS",
    "condensate": "SUCCESS",
    "market_equilibrium": "Solved",
    "traffic_equilibrium": "Solved",
    "american_option": "money: 6.09",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, run_python):
    if (package := NEEDS.get(path.stem)) and not importlib.util.find_spec(package):
        pytest.skip(f"needs {package}")
    # In a process of its own: JAX and Matplotlib change the one they are loaded into.
    code = f"import runpy; runpy.run_path({str(path)!r}, run_name='__main__')"
    assert EXPECTED[path.stem] in run_python(code, MPLBACKEND="Agg")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_code_in_the_docs(path, run_python):
    blocks = re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    assert blocks
    assert run_python("\n".join([*blocks, "print('reached the end')"]), MPLBACKEND="Agg").endswith(
        "end"
    )
