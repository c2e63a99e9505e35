"""Equations with a kink, a sharp corner, or no sparse Jacobian at all."""

import numpy as np
import scipy.sparse as sp
from scipy.fft import irfft, rfft

from .kinds import Equations, box
from .matrices import diagonal, identity, second_difference


def casting(side):
    """One long implicit step of a melt that freezes against its mould, in terms of the enthalpy."""
    n, latent = side**2, 5.0
    conduction = sp.csr_array(sp.kronsum(*[second_difference(side)] * 2)) * 0.05 * side**2
    start, mould = np.full(n, latent + 0.5), -2.0

    def fun(enthalpy):
        temperature = np.minimum(enthalpy, 0) + np.maximum(enthalpy - latent, 0)
        return enthalpy - start + conduction @ (temperature - mould)

    def jac(enthalpy):
        return identity(n) + conduction @ diagonal(1.0 * ((enthalpy < 0) | (enthalpy > latent)))

    return Equations(fun=fun, jac=jac, x0=start, bounds=box(n))


def paste_in_a_duct(side, floor=1e-4):
    """The speed of a Bingham fluid in a square duct. `floor` smooths its yield stress."""
    rise = (sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1)) * (side + 1)
    pad, strength = sp.eye_array(side + 1, side), 0.15
    slopes = sp.vstack([sp.kron(rise, pad), sp.kron(pad, rise)], format="csr")

    def shear(u):
        rate = (slopes @ u).reshape(2, -1)
        return rate, np.sqrt((rate**2).sum(axis=0) + floor**2)

    def fun(u):
        rate, size = shear(u)
        return slopes.T @ (rate + strength * rate / size).ravel() - 1

    def jac(u):
        rate, size = shear(u)
        tangent = np.eye(2)[..., None] * (1 + strength / size)
        tangent = tangent - strength * rate[:, None] * rate / size**3
        return slopes.T @ sp.block_array([[diagonal(t) for t in row] for row in tangent]) @ slopes

    return Equations(fun=fun, jac=jac, x0=np.zeros(side**2), bounds=box(side**2))


def mean_field_magnet(n, coupling=1.5):
    """Spins on a ring with a long reach, from a weak seed. Zero is a root too, but unstable."""
    turns = np.arange(n) / n
    reach = 1 / (1 + (20 * np.minimum(turns, 1 - turns)) ** 2)
    spectrum, local = rfft(reach / reach.sum()), coupling * (1 + 0.2 * np.cos(2 * np.pi * turns))

    def fun(m):
        return m - np.tanh(local * irfft(spectrum * rfft(m), n))

    return Equations(fun=fun, jac=None, x0=np.full(n, 0.05), bounds=box(n, -1, 1))
