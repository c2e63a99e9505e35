"""The design of digital circuits. The netlists are synthetic."""

import numpy as np

from .builder import ProgramBuilder
from .matrices import selection
from .symbolic import to_casadi


def gate_sizing(gates, levels=20):
    """The gate sizes that make a circuit fastest within an area, as a geometric program.

    The delays follow Logical Effort, by Sutherland, Sproull and Harris. The variables are the
    logarithms of the sizes and of the arrival times, which makes the program convex.
    """
    import casadi as ca

    rng, per_level = np.random.default_rng(0), gates // levels
    n = per_level * levels
    # Each gate past the first level reads the gate before it, and one of that gate's neighbours.
    level, place = np.divmod(np.arange(per_level, n), per_level)
    places = np.append(place, (place + rng.integers(1, 6, place.size)) % per_level)
    drivers = selection(np.tile(level - 1, 2) * per_level + places, n)
    readers = selection(np.tile(np.arange(per_level, n), 2), n)
    effort, parasitic, area = rng.uniform(1, 2, (3, n))
    wire_load = rng.lognormal(1, 0.7, n)

    program = ProgramBuilder()
    size = program.variable(n, np.log(2), lb=0.0, ub=np.log(32))
    arrival = program.variable(n, np.log(10 * (1 + np.arange(n) // per_level)))
    period = program.variable(1, np.log(10 * levels))
    load = wire_load + to_casadi(drivers.T @ readers) @ (effort * ca.exp(size))
    delay = parasitic + load * ca.exp(-size)
    through_wire = to_casadi(drivers) @ ca.exp(arrival) + to_casadi(readers) @ delay
    program.require(ca.log(through_wire) - to_casadi(readers) @ arrival, -np.inf)
    program.require(ca.log(delay[:per_level]) - arrival[:per_level], -np.inf)
    program.require(arrival[-per_level:] - period, -np.inf)
    program.require(ca.dot(area / area.sum(), ca.exp(size)), -np.inf, 3.0)
    return program.minimise(period)
