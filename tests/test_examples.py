"""Every example runs, at a small size."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"

# name: the arguments of its main(), and something it must print
SMALL = {
    "large_systems": ([2000], "banded"),
    "optimal_control": ([200], "SUCCESS"),
    "predictive_control": ([10], "warm"),
    "deblurring": ([60], "Solved"),
    "four_scalings": ([200, 300], "Slowest first: x^3, x^2, x, x / (A'Ax)"),
    "degenerate_rates": ([], "identification: 3 steps"),
    "obstacle": ([40], "SUCCESS"),
    "market_equilibrium": ([], "Solved"),
    "american_option": ([800, 400], "money: 6.09"),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    arguments, expected = SMALL[path.stem]
    runpy.run_path(str(path))["main"](*arguments)
    assert expected in capsys.readouterr().out
