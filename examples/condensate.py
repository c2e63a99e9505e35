"""The ground state of a condensate in an optical lattice, by FFT. Usage: condensate.py [side]

There is no matrix: only gradients, a preconditioner, and the constraint that the mass is 1.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.sparse.linalg import LinearOperator

import sparsebox


def main(side=256):
    h, repulsion = 20 / side, 500.0
    x, y = h * (np.indices((side, side)) - side / 2)
    trap = (x**2 + y**2) / 2 + 10 * (np.sin(np.pi * x / 2) ** 2 + np.sin(np.pi * y / 2) ** 2)
    kinetic = 2 * np.pi**2 * (fftfreq(side, h)[:, None] ** 2 + rfftfreq(side, h) ** 2)

    def energy(psi):
        linear = irfft2(kinetic * rfft2(psi), psi.shape) + trap * psi
        value = np.sum(psi * linear + repulsion / 2 * psi**4)
        return h**2 * value, 2 * h**2 * (linear + repulsion * psi**3)

    def smoothed(v):
        """Invert the kinetic energy, which makes the problem stiff, plus a typical potential."""
        return irfft2(rfft2(v.reshape(side, side)) / (kinetic + 30), (side, side)).ravel()

    mass = sparsebox.NonlinearConstraint(
        lambda psi: h**2 * np.sum(psi**2), 1, 1, lambda psi: 2 * h**2 * psi
    )
    solver = sparsebox.LinearSolver(preconditioner=LinearOperator((side**2, side**2), smoothed))
    start = np.exp(-(x**2 + y**2) / 18) / (3 * np.pi**0.5)
    result = sparsebox.minimize(energy, start, jac=True, constraints=mass, linear_solver=solver)
    print(f"{result.status.name}: energy {result.fun:.5f} after {result.njev} gradients")

    plt.imshow(result.x**2, extent=(-10, 10, -10, 10))
    plt.colorbar(label="density")
    plt.savefig("condensate.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
