"""Test problems from the literature, ready to pass to the solvers.

Examples
--------
>>> import sparsebox
>>> from sparsebox.problems import reactor
>>> p = reactor(1000)
>>> sparsebox.root(p.fun, p.x0, jac=p.jac, bounds=p.bounds).success
True
"""

from sparsebox.problems.banded import bvp1, bvp2, bvp3, reactor, seven_diagonal
from sparsebox.problems.chemistry import chemical_equilibrium
from sparsebox.problems.control import bert_oc, opt_cont
from sparsebox.problems.equilibria import (
    billups,
    hansmcp,
    josephy,
    kojshin,
    mathiesen,
    munson1,
    nash,
)
from sparsebox.problems.grids import bratu, bratu_mcp, obstacle, torsion
from sparsebox.problems.handbook import floudas
from sparsebox.problems.problem import Problem
from sparsebox.problems.programs import elliptic_control, van_der_pol
from sparsebox.problems.radiation import h_equation

__all__ = [
    "Problem",
    "bert_oc",
    "billups",
    "bratu",
    "bratu_mcp",
    "bvp1",
    "bvp2",
    "bvp3",
    "chemical_equilibrium",
    "elliptic_control",
    "floudas",
    "h_equation",
    "hansmcp",
    "josephy",
    "kojshin",
    "mathiesen",
    "munson1",
    "nash",
    "obstacle",
    "opt_cont",
    "reactor",
    "seven_diagonal",
    "torsion",
    "van_der_pol",
]
