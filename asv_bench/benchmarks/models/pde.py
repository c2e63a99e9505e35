"""Diffusion, phase separation, charge transport and viscous flow, on regular grids."""

import numpy as np
import scipy.sparse as sp

from .kinds import Equations, LinearComplementarity, box
from .matrices import blocks, diagonal, grid_edges, identity, second_difference


def cell_centres(side):
    return (np.indices((side, side)).reshape(2, -1) + 0.5) / side


def insulated_laplacian(side):
    """Minus the Laplacian on the unit square, with no flux through the boundary."""
    first, second = grid_edges(side)
    gradient = (second - first) * side
    return (gradient.T @ gradient).tocsr()


def porous_medium(side):
    """An implicit step of the porous medium equation, u_t = Laplacian(u^3), from two mounds."""
    x, y = cell_centres(side)

    def mound(a, b, radius):
        return np.sqrt(np.maximum(0, 1 - ((x - a) ** 2 + (y - b) ** 2) / radius**2))

    old = mound(0.35, 0.4, 0.15) + mound(0.65, 0.6, 0.1)
    diffusion = 2e-3 * insulated_laplacian(side)
    return Equations(
        fun=lambda u: u - old + diffusion @ u**3,
        jac=lambda u: identity(u.size) + diffusion @ diagonal(3 * u**2),
        x0=old.copy(),
        bounds=box(old.size, 0),
    )


def cahn_hilliard(side):
    """A semi-implicit Cahn-Hilliard step with the double-obstacle potential, from random modes."""
    rng, n = np.random.default_rng(0), side**2
    (x, y), laplacian = cell_centres(side), insulated_laplacian(side)
    modes = zip(*rng.integers(1, 9, (2, 20)), rng.standard_normal(20), strict=True)
    field = sum(weight * np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i, j, weight in modes)
    old, width, step = np.clip(2 * field, -1, 1), 0.01, 1e-3
    matrix = blocks([width**2 * laplacian, -identity(n)], [identity(n), step * laplacian])
    limit = np.repeat([1, np.inf], n)  # the phase is bounded, and the chemical potential is not
    x0 = np.r_[old, np.zeros(n)]
    return LinearComplementarity.of(matrix, np.r_[-old, -old], x0, -limit, limit)


def catalyst_pellet(side):
    """Steady diffusion with a second-order reaction in a cube, at a Thiele modulus of 20."""
    line, n = second_difference(side), side**3
    stiffness = sp.kronsum(sp.kronsum(line, line), line, format="csr")
    surface, rate = stiffness @ np.ones(n), 400 / (side + 1) ** 2
    return Equations(
        fun=lambda u: stiffness @ u - surface + rate * u * u,
        jac=lambda u: stiffness + diagonal(2 * rate * u),
        x0=np.ones(n),
        bounds=box(n, 0),
    )


def bernoulli(t):
    """t / (exp(t) - 1) and its derivative, by their series where the quotient would cancel."""
    small = abs(t) < 1e-4
    safe = np.where(small, 1.0, np.minimum(t, 700))
    value = safe / np.expm1(safe)
    slope = value * (1 - value - safe) / safe
    return np.where(small, 1 - t / 2 + t * t / 12, value), np.where(small, t / 6 - 0.5, slope)


def diode(side):
    """Drift and diffusion in a forward-biased pn diode, with Scharfetter-Gummel fluxes."""
    n, (x, y) = side**2, cell_centres(side)
    area = (50 / side) ** 2  # of a cell; the device is 50 Debye lengths wide
    bias = 0.5 / 0.02585  # half a volt, in thermal voltages
    intrinsic, hole_mobility, rate = 1e-6, 0.35, 1e-4 * area
    first, second = grid_edges(side)
    gradient = second - first
    outflow = gradient.T
    stiffness = (outflow @ gradient).tocsr()

    # Local charge neutrality gives both the start and the values at the metal contacts.
    doping = 1 - 5.5 * (1 - np.tanh((np.hypot(x, 1 - y) - 0.45) / 0.03))
    majority = abs(doping) / 2 + np.sqrt(doping**2 / 4 + intrinsic**2)
    electrons = np.where(doping > 0, majority, intrinsic**2 / majority)
    potential = np.log(electrons / intrinsic) + (doping < 0) * bias
    neutral = np.r_[potential, electrons, intrinsic**2 / electrons]
    metal = np.tile((y < 1 / side) | ((y > 1 - 1 / side) & (x < 0.2)), 3)

    def fun(z):
        psi, e, h = np.split(z, 3)
        (up, _), (down, _) = bernoulli(gradient @ psi), bernoulli(-(gradient @ psi))
        recombination = rate * (e * h - intrinsic**2) / (e + h + 2 * intrinsic)
        poisson = stiffness @ psi - area * (h - e + doping)
        e_flow = outflow @ (up * (second @ e) - down * (first @ e))
        h_flow = outflow @ (down * (second @ h) - up * (first @ h)) * hole_mobility
        inside = np.r_[poisson, e_flow + recombination, h_flow + recombination]
        return np.where(metal, z - neutral, inside)

    def jac(z):
        psi, e, h = np.split(z, 3)
        (up, d_up), (down, d_down) = bernoulli(gradient @ psi), bernoulli(-(gradient @ psi))
        total = e + h + 2 * intrinsic
        excess = (e * h - intrinsic**2) / total
        loss_by_e = diagonal(rate * (h - excess) / total)
        loss_by_h = diagonal(rate * (e - excess) / total)
        e_by_psi = outflow @ diagonal(d_up * (second @ e) + d_down * (first @ e)) @ gradient
        h_by_psi = outflow @ diagonal(d_down * (second @ h) + d_up * (first @ h)) @ gradient
        e_by_e = outflow @ (diagonal(up) @ second - diagonal(down) @ first)
        h_by_h = hole_mobility * outflow @ (diagonal(down) @ second - diagonal(up) @ first)
        inside = blocks(
            [stiffness, area * identity(n), -area * identity(n)],
            [e_by_psi, e_by_e + loss_by_e, loss_by_h],
            [-hole_mobility * h_by_psi, loss_by_e, h_by_h + loss_by_h],
        )
        return (diagonal(1.0 - metal) @ inside + diagonal(1.0 * metal)).tocsr()

    lb = np.repeat([-np.inf, 0, 0], n)
    return Equations(fun=fun, jac=jac, x0=neutral.copy(), bounds=box(3 * n, lb))


def driven_cavity(side, reynolds=1000):
    """The steady lid-driven cavity in stream function and vorticity, started from rest."""
    m, h = side - 2, 1 / (side - 1)
    n, line = m * m, second_difference(m)
    stiffness = sp.kronsum(line, line)
    central = diagonal([-0.5, 0.5], offsets=[-1, 1], shape=(m, m))
    d_dx, d_dy = sp.kron(central, identity(m)), sp.kron(identity(m), central)

    # Thom's wall vorticity, -2 psi / h^2 and a further -2 / h on the lid, enters by the stencils.
    ends, signs = np.zeros((2, m))
    ends[[0, -1]], signs[[0, -1]] = 1, (-0.5, 0.5)
    walls = -2 / h**2 * np.add.outer(ends, ends).ravel()
    wall_x, wall_y = -2 / h**2 * np.repeat(signs, m), -2 / h**2 * np.tile(signs, m)
    lid = -2 / h * np.tile(np.arange(m) == m - 1, m)

    def velocity_and_slopes(psi, vorticity):
        slope_x = d_dx @ vorticity + wall_x * psi
        slope_y = d_dy @ vorticity + wall_y * psi + lid / 2
        return d_dy @ psi, -(d_dx @ psi), slope_x, slope_y

    def fun(z):
        psi, vorticity = z[:n], z[n:]
        u, v, slope_x, slope_y = velocity_and_slopes(psi, vorticity)
        diffusion = stiffness @ vorticity - walls * psi - lid
        convection = reynolds * (u * slope_x + v * slope_y)
        return np.r_[stiffness @ psi - h * h * vorticity, diffusion + convection]

    def jac(z):
        u, v, slope_x, slope_y = velocity_and_slopes(z[:n], z[n:])
        by_velocity = diagonal(slope_x) @ d_dy - diagonal(slope_y) @ d_dx
        by_psi = reynolds * (by_velocity + diagonal(u * wall_x + v * wall_y)) - diagonal(walls)
        by_vorticity = stiffness + reynolds * (diagonal(u) @ d_dx + diagonal(v) @ d_dy)
        return blocks([stiffness, -h * h * identity(n)], [by_psi, by_vorticity])

    return Equations(fun=fun, jac=jac, x0=np.zeros(2 * n), bounds=box(2 * n))
