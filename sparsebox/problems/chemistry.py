"""The combustion of propane in air (Meintjes and Morgan 1990).

The unknowns x1 to x10 are the moles of CO2, H2O, N2, CO, H2, H, OH, O, NO and O2 per mole of
propane, and the eleventh is their total. Equations 1 to 4 conserve carbon, oxygen, hydrogen and
nitrogen, equations 5 to 10 are equilibrium laws, and equation 11 defines the total.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox.problems.problem import Problem, problem, require

# The equilibrium constants, numbered as their equations.
K5 = 0.193  # H2
K6 = 2.597e-3  # H
K7 = 3.448e-3  # OH
K8 = 1.799e-5  # O
K9 = 2.155e-4  # NO
K10 = 3.846e-5  # O2

PRESSURE = 40.0
AIR = 10.0  # Moles of oxygen atoms per mole of propane. There are four times as many of nitrogen.


def chemical_equilibrium(n: int = 11_000, *, squared: bool = False) -> Problem:
    """n / 11 copies of the 11 equilibrium equations, with x >= 0.

    With `squared`, both sides of the three laws that have square roots are squared.
    """
    require(n > 0 and n % 11 == 0, "n must be a positive multiple of 11.")
    copies = n // 11

    @np.errstate(divide="ignore", invalid="ignore")  # There is a pole on the bound of `total`.
    def equations(x: Any) -> Any:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, total = x.T
        r = PRESSURE / total

        def law(a: Any, under_a: Any, b: Any, under_b: Any) -> Any:
            if squared:
                return a * a * under_a - b * b * under_b
            return a * np.sqrt(under_a) - b * np.sqrt(under_b)

        rows = [
            x1 + x4 - 3,
            2 * x1 + x2 + x4 + x7 + x8 + x9 + 2 * x10 - AIR,
            2 * x2 + 2 * x5 + x6 + x7 - 8,
            2 * x3 + x9 - 4 * AIR,
            K5 * x2 * x4 - x1 * x5,
            law(K6, x2 * x4, x6, x1 * r),
            law(K7, x1 * x2, x7, x4 * r),
            K8 * x1 - x4 * x8 * r,
            law(K9 * x1, x3, x4 * x9, r),
            K10 * x1 * x1 - x4 * x4 * x10 * r,
            total - x[:, :10].sum(axis=1),
        ]
        return np.stack(rows, axis=1)

    def blocks(x: Any) -> Any:
        """Each copy's Jacobian, by complex steps."""
        return np.stack([equations(x + 1e-100j * unit).imag for unit in np.eye(11)], 2) * 1e100

    used = blocks(np.ones((1, 11)))[0] != 0
    layout = sp.csr_array(sp.kron(sp.eye_array(copies), sp.coo_array(used), format="csr"))

    def jac(x: Vector) -> sp.csr_array:
        values = blocks(x.reshape(copies, 11))[:, used].ravel()
        return sp.csr_array((values, layout.indices.copy(), layout.indptr.copy()), shape=(n, n))

    return problem(lambda x: equations(x.reshape(copies, 11)).ravel(), jac, np.ones(n), 0, np.inf)
