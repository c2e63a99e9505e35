"""Steer a Van der Pol oscillator to rest, in 10^5 variables. Usage: optimal_control.py [steps]"""

import sys

import matplotlib.pyplot as plt

import sparsebox
from sparsebox.problems import van_der_pol


def main(steps=33_334):
    p = van_der_pol(steps)
    result = sparsebox.minimize(
        p.fun, p.x0, jac=p.jac, hess=p.hess, bounds=p.bounds, constraints=p.constraints, verbose=2
    )
    print(result)
    print("Final position, speed and force:", result.x[-3:].round(4))

    plt.plot(result.x.reshape(-1, 3), label=["position", "speed", "force"])
    plt.xlabel("step")
    plt.legend()
    plt.savefig("optimal_control.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
