"""Exact sparse derivatives from JAX. Usage: with_jax.py [n]"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import sparsebox

jax.config.update("jax_enable_x64", True)  # single precision cannot reach the tolerance


def energy(x):
    """A stiff chain that is drawn towards a sine wave."""
    wave = jnp.sin(jnp.linspace(0, 20, x.size))
    return jnp.sum(jnp.cosh(x - wave)) + 10 * jnp.sum(jnp.diff(x) ** 2)


def main(n=100_000):
    print(sparsebox.minimize(energy, np.zeros(n), jac="jax", hess="jax", bounds=(-0.5, 0.8)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
