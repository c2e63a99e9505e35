"""Alternating-current power flow and optimal power flow, in polar voltages from a flat start."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .builder import ProgramBuilder
from .kinds import Complementarity, Equations, box
from .matrices import blocks, diagonal, selection
from .power_cases import PV, REFERENCE, matpower_grid, pglib_grid
from .symbolic import to_casadi


@dataclass(frozen=True)
class Network:
    """A grid summed by bus, per unit. A `regulated` bus has generators that hold its voltage."""

    admittance: sp.csr_array
    injection: np.ndarray
    set_point: np.ndarray
    slack: np.ndarray
    regulated: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray


def network_of(grid):
    buses, n = grid.buses, grid.buses.size
    at, start, end = grid.positions()

    def generated(column):
        return np.bincount(at, grid.generators[column], n) / grid.base

    where = np.r_[start, start, end, end], np.r_[start, end, start, end]
    lines = sp.coo_array((np.concatenate(grid.admittances()), where), (n, n))
    shunts = diagonal((buses.gs + 1j * buses.bs) / grid.base)
    slack = buses.type == REFERENCE
    regulated = (buses.type == PV) & (np.bincount(at, minlength=n) > 0)
    set_point = np.ones(n)
    set_point[at] = grid.generators.vg
    set_point[~(regulated | slack)] = 1
    supply = generated("pg") + 1j * np.where(regulated, 0, generated("qg"))
    return Network(
        admittance=(lines + shunts).tocsr(),
        injection=supply - (buses.pd + 1j * buses.qd) / grid.base,
        set_point=set_point,
        slack=slack,
        regulated=regulated,
        q_min=generated("qmin")[regulated],
        q_max=generated("qmax")[regulated],
    )


def power_balance(network, angles, magnitudes):
    """Active balance at the buses of unknown angle, and reactive at those of unknown magnitude."""
    admittance, set_point = network.admittance, network.set_point

    def voltage_and_phase(x):
        angle, magnitude = np.zeros(set_point.size), set_point.copy()
        angle[angles], magnitude[magnitudes] = x[: angles.size], x[angles.size :]
        phase = np.exp(1j * angle)
        return magnitude * phase, phase

    def fun(x):
        v, _ = voltage_and_phase(x)
        mismatch = v * (admittance @ v).conj() - network.injection
        return np.r_[mismatch.real[angles], mismatch.imag[magnitudes]]

    def jac(x):
        v, phase = voltage_and_phase(x)
        current, times_v = (admittance @ v).conj(), diagonal(v)
        by_angle = 1j * (diagonal(v * current) - times_v @ (admittance @ times_v).conj())
        by_magnitude = diagonal(phase * current) + times_v @ (admittance @ diagonal(phase)).conj()
        both = sp.hstack([by_angle.tocsc()[:, angles], by_magnitude.tocsc()[:, magnitudes]]).tocsr()
        return sp.vstack([both[angles].real, both[magnitudes].imag], format="csr")

    flat = np.r_[np.zeros(angles.size), set_point[magnitudes]]
    return Equations(fun=fun, jac=jac, x0=flat, bounds=box(flat.size))


def power_flow(case):
    """The power flow of a MATPOWER case."""
    network = network_of(matpower_grid(case))
    loads = ~network.slack & ~network.regulated
    return power_balance(network, np.flatnonzero(~network.slack), np.flatnonzero(loads))


def power_flow_without_jacobian(case):
    """The power flow of a MATPOWER case, with the Jacobian left for the solver to find."""
    return replace(power_flow(case), jac=None)


def power_flow_with_limits(case):
    """The power flow of a MATPOWER case whose generators let voltage go at a reactive limit."""
    network = network_of(matpower_grid(case))
    buses = np.flatnonzero(~network.slack)
    balance = power_balance(network, buses, buses)
    n, set_point = balance.x0.size, network.set_point[network.regulated]
    held = selection(buses.size + np.flatnonzero(network.regulated[buses]), n)

    def fun(x):
        voltages, reactive = x[:n], x[n:]
        return np.r_[balance.fun(voltages) - held.T @ reactive, held @ voltages - set_point]

    def jac(x):
        return blocks([balance.jac(x[:n]), -held.T], [held, None])

    x0 = np.r_[balance.x0, np.clip(0, network.q_min, network.q_max)]
    lb, ub = np.r_[balance.bounds.lb, network.q_min], np.r_[balance.bounds.ub, network.q_max]
    return Complementarity(fun=fun, jac=jac, x0=x0, bounds=box(x0.size, lb, ub))


def optimal_power_flow(case):
    """The cheapest dispatch of a PGLib-OPF case, within voltage, thermal and angle limits."""
    import casadi as ca

    grid, program = pglib_grid(case), ProgramBuilder()
    base, buses, generators, branches = grid.base, grid.buses, grid.generators, grid.branches
    at, start, end = grid.positions()

    def sum_by_bus(positions, values):
        return to_casadi(selection(positions, buses.size).T) @ values

    def output(least, most):
        lb, ub = least / base, most / base
        return program.variable(generators.size, (lb + ub) / 2, lb, ub)

    swing = np.where(buses.type == REFERENCE, 0.0, np.inf)
    angle = program.variable(buses.size, 0.0, -swing, swing)
    v = program.variable(buses.size, np.clip(1.0, buses.vmin, buses.vmax), buses.vmin, buses.vmax)
    active = output(generators.pmin, generators.pmax)
    reactive = output(generators.qmin, generators.qmax)

    p_surplus = sum_by_bus(at, active) - buses.pd / base - v**2 * (buses.gs / base)
    q_surplus = sum_by_bus(at, reactive) - buses.qd / base + v**2 * (buses.bs / base)
    at_start, forward, backward, at_end = grid.admittances()
    for near, far, own, mutual in (start, end, at_start, forward), (end, start, at_end, backward):
        gap, product = angle[near] - angle[far], v[near] * v[far]
        cos, sin = product * ca.cos(gap), product * ca.sin(gap)
        p = v[near] ** 2 * own.real + cos * mutual.real + sin * mutual.imag
        q = -(v[near] ** 2) * own.imag + sin * mutual.real - cos * mutual.imag
        program.require(p**2 + q**2, -np.inf, (branches.rate_a / base) ** 2)
        p_surplus, q_surplus = p_surplus - sum_by_bus(near, p), q_surplus - sum_by_bus(near, q)
    program.require(ca.vertcat(p_surplus, q_surplus))
    program.require(angle[start] - angle[end], *np.radians([branches.angmin, branches.angmax]))

    megawatts, costs = base * active, grid.costs
    spending = megawatts**2 * costs.quadratic + megawatts * costs.linear + costs.constant
    return program.minimise(ca.sum1(spending))
