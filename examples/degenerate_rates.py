"""Plot three affine scalings at a degenerate minimum (Kanzow and Klug 2004, section 6)."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

import sparsebox


def distances(scaling):
    """Rosenbrock's minimum lies in a corner of the unit square, where its gradient is zero."""
    points = [np.array([0.999, 0.999])]
    sparsebox.minimize(
        rosen,
        points[0],
        method="affine-newton",
        jac=rosen_der,
        hess=rosen_hess,
        bounds=(0, 1),
        tol=1e-13,
        callback=lambda intermediate_result: points.append(intermediate_result.x),
        options={"scaling": scaling, "globalise": False},
    )
    return np.linalg.norm(np.array(points) - 1, axis=1)


def main():
    for scaling in ("coleman-li", "heinkenschloss", "identification"):
        errors = distances(scaling)
        plt.semilogy(np.maximum(errors, 1e-16), "o-", label=scaling)
        print(f"{scaling}: {len(errors) - 1} steps")
    plt.xlabel("iteration")
    plt.ylabel("distance to the minimum")
    plt.legend()
    plt.savefig("degenerate_rates.png")
    plt.close()
    print("Saved degenerate_rates.png")


if __name__ == "__main__":
    main()
