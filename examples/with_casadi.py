"""Exact sparse derivatives from CasADi, for a hanging chain. Usage: with_casadi.py [links]"""

import sys

import casadi
import numpy as np

import sparsebox


def as_callable(inputs, output, sparse=False):
    function = casadi.Function("f", inputs, [output])
    return lambda *values: function(*values).sparse() if sparse else function(*values).full()


def main(links=1000):
    x, weights = casadi.SX.sym("x", 2 * (links - 1)), casadi.SX.sym("weights", links)
    across, height = casadi.vertcat(0, x[0::2], 1), casadi.vertcat(0, x[1::2], 0)
    energy = casadi.sum1(height)
    stretch = links**2 * (casadi.diff(across) ** 2 + casadi.diff(height) ** 2)

    lengths = sparsebox.NonlinearConstraint(
        as_callable([x], stretch),
        -np.inf,
        1.5**2,
        jac=as_callable([x], casadi.jacobian(stretch, x), sparse=True),
        hess=as_callable(
            [x, weights], casadi.hessian(casadi.dot(weights, stretch), x)[0], sparse=True
        ),
    )
    result = sparsebox.minimize(
        as_callable([x], energy),
        np.column_stack([np.arange(1, links) / links, np.zeros(links - 1)]).ravel(),
        jac=as_callable([x], casadi.gradient(energy, x)),
        hess=as_callable([x], casadi.hessian(energy, x)[0], sparse=True),
        bounds=(-0.4, None),  # the floor
        constraints=lengths,
    )
    print(result)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
