"""Plot the interior gradient method under four scalings (Y. Zhang 2004, section 5)."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import sparsebox


def relative_errors(n, iterations):
    rng = np.random.default_rng(0)
    # Sparse and non-negative, with a condition number of about 100.
    a = sp.random_array((2 * n, n), density=0.05, rng=rng) @ sp.diags_array(np.logspace(0, -1.5, n))
    b = rng.random(2 * n)
    least = sparsebox.nnls(a, b).cost
    scalings = {
        "x^3": lambda x, gradient: x**3,
        "x^2": lambda x, gradient: x**2,
        "x": lambda x, gradient: x,
        "x / (A'Ax)": lambda x, gradient: x / (a.T @ (a @ x)),
    }
    for name, scaling in scalings.items():
        result = sparsebox.nnls(
            a,
            b,
            x0=np.ones(n),
            method="interior-gradient",
            options={"scaling": scaling},
            maxiter=iterations,
            tol=0,
        )
        yield name, result.history["fun"] / least - 1


def main(n=400, iterations=1000):
    final = {}
    for name, errors in relative_errors(n, iterations):
        plt.semilogy(np.maximum(errors, 1e-16), label=f"d = {name}")
        final[name] = errors[-1]
    plt.xlabel("iteration")
    plt.ylabel("relative error in f")
    plt.legend()
    plt.savefig("four_scalings.png")
    plt.close()
    print("Slowest first:", ", ".join(sorted(final, key=final.get, reverse=True)))
    print("Saved four_scalings.png")


if __name__ == "__main__":
    main()
