"""The steady states of a reacting slab, with and without a cap. Usage: bifurcation_diagram.py [n]

Bratu's problem -u'' = p exp(u) has two solutions below a critical p, and none above it. Cooling
that holds u below a cap gives the branch a kink, at which it turns forward again.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import sparsebox


def bratu(u, p):
    return -np.diff(np.pad(u, 1), 2) * (u.size + 1) ** 2 - p * np.exp(u)


def main(n=10_000):
    problem = bratu, np.zeros(n), (0.5, 4)
    free = sparsebox.trace(sparsebox.root, *problem, keep=lambda u, p: u.mean())
    capped = sparsebox.trace(sparsebox.mcp, *problem, bounds=(None, 3), keep=lambda u, p: u.mean())
    plt.figure(figsize=(6, 4), layout="constrained")
    for branch, label in ((capped, "u <= 3"), (free, "no cap")):
        folds = [event.index for event in branch.events if event.kind == "fold"]
        plt.plot(branch.p, branch.x, label=label)
        plt.plot(branch.p[folds], branch.x[folds], "ko")
        print(f"{label}: folds at p = {branch.p[folds].round(5)}")
    plt.xlabel("p")
    plt.ylabel("mean of u")
    plt.legend()
    plt.savefig("bifurcation_diagram.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
