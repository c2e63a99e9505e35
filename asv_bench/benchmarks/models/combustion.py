"""Flames, in units of the thickness and the speed of a free flame."""

import numpy as np
import scipy.sparse as sp

from .kinds import Equations, box
from .matrices import blocks, diagonal, identity
from .pde import cell_centres, insulated_laplacian


def burner_flame(side):
    """A steady premixed flame over a cooled porous burner, through which the gas flows unevenly.

    The density is constant and there is one Arrhenius step, as in the diffusive-thermal model of
    F. A. Williams's Combustion Theory. The start is a flat flame, since cold gas would not ignite.
    """
    rng, n, width = np.random.default_rng(0), side**2, 12.0
    zeldovich, heat_release, lewis, h = 10.0, 0.85, 0.9, width / side
    height, across = cell_centres(side)
    speed = 0.5 + rng.uniform(-0.1, 0.1, 4) @ np.cos(np.pi * np.outer(np.arange(1, 5), across))
    on_burner = height < 1 / side

    # Each row is multiplied by h. The burner is cold, and fuel enters only with the flow.
    upwind = diagonal([-1.0, 1.0], offsets=[-1, 0], shape=(side, side))
    convection = diagonal(speed) @ sp.kron(upwind, identity(side))
    diffusion = h / width**2 * insulated_laplacian(side)
    heat_flow = (convection + diffusion + diagonal(2 / h * on_burner)).tocsr()
    fuel_flow, supply = (convection + diffusion / lewis).tocsr(), speed * on_burner

    def rate_constant(temperature):
        """Also its derivative."""
        absolute = 1 + heat_release * (temperature - 1)
        rate = h * zeldovich**2 / (2 * lewis) * np.exp(zeldovich * (temperature - 1) / absolute)
        return rate, rate * zeldovich / absolute**2

    def fun(z):
        temperature, fuel = z[:n], z[n:]
        burnt = rate_constant(temperature)[0] * fuel
        return np.r_[heat_flow @ temperature - burnt, fuel_flow @ fuel - supply + burnt]

    def jac(z):
        rate, slope = rate_constant(z[:n])
        by_temperature, by_fuel = diagonal(slope * z[n:]), diagonal(rate)
        return blocks([heat_flow - by_temperature, -by_fuel], [by_temperature, fuel_flow + by_fuel])

    progress = np.minimum(width * height / 4, 1)
    x0 = np.r_[0.9 * progress, 1 - progress]
    return Equations(fun=fun, jac=jac, x0=x0, bounds=box(2 * n, 0))
