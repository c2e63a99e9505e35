"""Exact sparse derivatives from CasADi, for a hanging chain. Usage: with_casadi.py [links]"""

import sys

import casadi
import numpy as np

import sparsebox


def main(links=1000):
    x = casadi.SX.sym("x", 2 * (links - 1))
    across, height = casadi.vertcat(0, x[0::2], 1), casadi.vertcat(0, x[1::2], 0)
    stretch = links**2 * (casadi.diff(across) ** 2 + casadi.diff(height) ** 2)
    start = np.column_stack([np.arange(1, links) / links, np.zeros(links - 1)]).ravel()
    nlp = {"x": x, "f": casadi.sum1(height), "g": stretch}
    print(sparsebox.from_casadi(nlp, start, lbx=-0.4, ubg=1.5**2).solve())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
