"""What a solve says about itself: `result.stages` and `verbose=2`."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from test_contract import every_door

from sparsebox import lcp, problems, root


@every_door
def test_stages_account_for_the_solve(door):
    result = door.solve(door.problem(n=40))
    stages = pickle.loads(pickle.dumps(result)).stages
    assert "+".join(dict.fromkeys(stage["method"] for stage in stages)) == result.method
    assert sum(stage["nit"] for stage in stages) == result.nit
    assert 0 < sum(stage["seconds"] for stage in stages) <= result.timings["total"]
    assert stages[-1]["reason"] == "solved"


def test_a_limit_is_the_reason():
    p = problems.reactor(200)
    (stage,) = root(p.fun, p.x0, jac=p.jac, bounds=p.bounds, maxiter=2).stages
    assert stage["reason"] == "reached maxiter"
    assert (stage["nit"], stage["factorisations"], stage["linear_solvers"]) == (2, 2, ["banded"])


def test_the_table_explains_each_change(capsys):
    a = sp.random_array((100, 300), density=0.02, rng=0) + sp.eye_array(100, 300)
    matrix = sp.block_array([[None, -a.T], [a, None]])
    q, lb = np.append(np.ones(300), -a.sum(axis=1)), np.repeat([0, -np.inf], [300, 100])
    assert lcp(matrix, q, bounds=(lb, None), verbose=2).success
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split()[-5:] == ["step", "mu", "shift", "seconds", "method"]
    assert any("active-set ended: the reduced matrix is singular" in line for line in lines)
    assert sum("analysed 400 rows" in line for line in lines) == 1
    step, mu, shift = np.array(
        [line.split()[4:7] for line in lines if line.endswith("interior")], float
    ).T
    assert step.max() <= 1 and mu[-1] < 1e-6 * mu[0] and shift.min() > 0


@pytest.mark.parametrize(("verbose", "told"), [(1, False), (2, True)])
def test_detection_is_reported_in_the_table(verbose, told, capsys):
    root(lambda x: x**3 + x - 1, np.zeros(500), verbose=verbose)
    assert ("sparsity guessed from a stencil: 500 entries" in capsys.readouterr().out) == told
