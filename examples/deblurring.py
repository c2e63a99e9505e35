"""Restore a blurred star field by non-negative least squares. Usage: deblurring.py [side]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import sparsebox


def main(side=1000):
    rng, n = np.random.default_rng(0), side * side
    stars = rng.random(n) * (rng.random(n) < 0.05)

    def blur(image):
        return gaussian_filter(image.reshape(side, side), 0.7, mode="constant").ravel()

    observed = blur(stars) + 0.002 * rng.standard_normal(n)
    result = sparsebox.nnls(LinearOperator((n, n), blur, blur, dtype=float), observed, verbose=1)

    figure, axes = plt.subplots(1, 2, figsize=(7, 3.7), layout="constrained")
    for ax, name, image in zip(axes, ("blurred", "restored"), (observed, result.x), strict=True):
        error = np.linalg.norm(image - stars) / np.linalg.norm(stars)
        print(f"Error of the {name} image: {error:.1%}")
        ax.imshow(image.reshape(side, side)[:50, :50], cmap="gray")
        ax.set(title=f"a corner, {name}", xticks=[], yticks=[])
    figure.savefig("deblurring.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
