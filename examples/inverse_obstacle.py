"""Recover the stiffness of a membrane from where, and how hard, it presses on a dome beneath it.

Each of 10,000 cells has an unknown stiffness. Usage: inverse_obstacle.py [side]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import dctn, idctn

import sparsebox

jax.config.update("jax_enable_x64", True)
# Now and then a node lies just on the edge of the contact, where either side's derivative serves.
warnings.filterwarnings("ignore", "A bound is weakly active")


def pressure(height, log_stiffness):
    """The force that the dome must exert on each node of the loaded membrane."""
    u, k = jnp.pad(height, 1), jnp.pad(jnp.exp(log_stiffness), 1, mode="edge")
    down = (k[1:, 1:-1] + k[:-1, 1:-1]) / 2 * jnp.diff(u[:, 1:-1], axis=0)
    across = (k[1:-1, 1:] + k[1:-1, :-1]) / 2 * jnp.diff(u[1:-1], axis=1)
    return 4 - (height.shape[0] + 1) ** 2 * (jnp.diff(down, axis=0) + jnp.diff(across, axis=1))


def main(side=100):
    x, y = np.meshgrid(*[np.linspace(0, 1, side + 2)[1:-1]] * 2)
    dome = 0.05 - 0.6 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
    height = sparsebox.differentiable(sparsebox.mcp, pressure, 0 * dome, bounds=(dome, None))

    def imprint(log_stiffness):
        """What a pressure film on the dome records. It is zero outside the contact region."""
        return pressure(height(log_stiffness), log_stiffness)

    truth = 0.7 * np.exp(-40 * ((x - 0.62) ** 2 + (y - 0.42) ** 2))
    measured = imprint(truth)
    misfit = jax.value_and_grad(lambda field: jnp.mean((imprint(field) - measured) ** 2))

    # The unknowns are smoothed to give the field, so that smooth fields are the ones found first.
    waves = np.add.outer(np.arange(side) ** 2, np.arange(side) ** 2)

    def smoothed(field):
        return side * idctn(dctn(np.asarray(field), norm="ortho") / (1 + waves / 4), norm="ortho")

    def objective(unknowns):
        value, gradient = misfit(smoothed(unknowns))
        return float(value), smoothed(gradient)

    fit = sparsebox.minimize(objective, 0 * dome, jac=True, method="ubopt", maxiter=30, x_scale=0.1)
    found, contact = smoothed(fit.x), np.asarray(height(truth) == dome)
    print(f"The misfit fell from {fit.history['fun'][0]:.1e} to {fit.fun:.1e}.")
    error = np.std((found - truth)[contact])
    print(f"Error over the contact region: {error:.3f}, in a peak of {truth.max():.1f}")

    fields = {"measured imprint": measured, "true log stiffness": truth, "recovered": found}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        figure.colorbar(ax.pcolormesh(x, y, field))
        ax.contour(x, y, contact, [0.5], colors="white")
        ax.set(title=title, aspect="equal")
    figure.savefig("inverse_obstacle.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
