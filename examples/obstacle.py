"""Press a membrane onto a dome, as a linear complementarity problem. Usage: obstacle.py [side]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import sparsebox


def main(side=316):
    h = 1 / (side + 1)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    stiffness = sp.kronsum(line, line)
    offsets = (h * np.arange(1, side + 1) - 0.5) ** 2
    dome = (0.3 - 3 * np.add.outer(offsets, offsets)).ravel()
    weight = np.full(side * side, h * h)

    # The contact force, stiffness @ height + weight, is zero wherever the membrane is off the dome.
    result = sparsebox.lcp(stiffness, weight, bounds=(dome, None))

    print(result)
    print(f"{np.mean(result.x == dome):.1%} of {dome.size} nodes touch the dome.")

    plt.contour(result.x.reshape(side, side), 12).clabel()
    plt.contourf((result.x == dome).reshape(side, side), [0.5, 1], colors="lightgrey")
    plt.title("The height of the membrane, and its contact in grey")
    plt.axis("scaled")
    plt.savefig("obstacle.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
