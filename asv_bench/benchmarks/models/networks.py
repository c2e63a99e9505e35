"""Flows of water, traffic and goods through networks. The data are synthetic."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, cKDTree

from .kinds import Complementarity, Equations, LinearComplementarity, QuadraticProgram, box
from .matrices import blocks, diagonal, differences, grid_edges, identity, selection


def distinct_pairs(*groups):
    return np.unique(np.sort(np.vstack(groups), axis=1), axis=0)


def pipes_between(places, rng):
    """The shortest tree that joins the places, and some short pipes that close loops."""
    corners, n = Delaunay(places).simplices, len(places)
    pairs = distinct_pairs(corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]])
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    tree = minimum_spanning_tree(sp.csr_matrix((lengths, tuple(pairs.T)), (n, n)))
    loops = pairs[(rng.random(len(pairs)) < 0.2) & (lengths < 300)]
    return distinct_pairs(np.transpose(tree.nonzero()), loops)


def water_network(junctions):
    """Flows in l/s and heads in m in a looped network of pipes, by the Hazen-Williams law."""
    rng = np.random.default_rng(0)
    places = 100 * junctions**0.5 * rng.random((junctions, 2))
    along = differences(pipes_between(places, rng), junctions)
    pipes, tanks = along.shape[0], junctions // 500
    bore = rng.choice([0.1, 0.15, 0.2, 0.3, 0.5], pipes)
    resistance = 10.67 * np.linalg.norm(along @ places, axis=1) / (120e3**1.852 * bore**4.87)
    known_rise, rise = along[:, :tanks] @ rng.uniform(70, 90, tanks), along[:, tanks:]
    demand = rng.exponential(0.2, junctions - tanks)

    def fun(z):
        flow, head = z[:pipes], z[pipes:]
        friction = resistance * flow * abs(flow) ** 0.852
        return np.r_[friction + rise @ head + known_rise, rise.T @ flow - demand]

    def jac(z):
        slope = diagonal(1.852 * resistance * abs(z[:pipes]) ** 0.852)
        return blocks([slope, rise], [rise.T, None])

    x0 = np.r_[300 * np.pi * bore**2 / 4, np.full(demand.size, 70.0)]  # water at 0.3 m/s
    return Equations(fun=fun, jac=jac, x0=x0, bounds=box(x0.size))


def street_grid(side):
    """Outflow less inflow at each node of a square grid of two-way links."""
    first, second = grid_edges(side)
    return sp.vstack([first - second, second - first]).T.tocsr()


def traffic(side, destinations=12):
    """Wardrop's equilibrium on a street grid, by link and destination, with BPR delays."""
    rng, streets = np.random.default_rng(0), street_grid(side)
    nodes, links = streets.shape
    goals = rng.choice(nodes, destinations, replace=False)
    origins = [np.delete(np.arange(nodes), goal) for goal in goals]
    outflow = sp.block_diag([streets[rows] for rows in origins], format="csr")
    total = sp.hstack([identity(links)] * destinations, format="csr")
    demand = rng.uniform(0, 2, outflow.shape[0]) * 100 / nodes
    free_time, capacity = rng.uniform(1, 3, links), rng.uniform(1, 3, links) * 150 / side
    n = destinations * links

    def fun(z):
        flow, time_to_go, volume = z[:n], z[n:-links], z[-links:]
        delay = free_time * (1 + 0.15 * (volume / capacity) ** 4)
        detour = total.T @ delay - outflow.T @ time_to_go
        return np.r_[detour, outflow @ flow - demand, volume - total @ flow]

    def jac(z):
        slope = diagonal(0.6 * free_time * z[-links:] ** 3 / capacity**4)
        return blocks(
            [None, -outflow.T, total.T @ slope],
            [outflow, None, None],
            [-total, None, identity(links)],
        )

    lb = np.repeat([0, -np.inf], [n + demand.size, links])
    return Complementarity(fun=fun, jac=jac, x0=np.zeros(lb.size), bounds=box(lb.size, lb))


def cheapest_flow_conditions(side):
    """The optimality conditions of a least-cost flow, made degenerate by its integer data."""
    rng, streets = np.random.default_rng(0), street_grid(side)
    nodes, links = streets.shape
    cost, capacity = rng.integers(1, 10, links), rng.integers(2, 8, links)
    supply = streets @ (rng.integers(0, capacity + 1) * (rng.random(links) < 0.3))
    lb, ub = np.repeat([0, -np.inf], [links, nodes]), np.r_[capacity, np.full(nodes, np.inf)]
    matrix = blocks([None, -streets.T], [streets, None])
    return LinearComplementarity.of(matrix, np.r_[cost, -supply], np.zeros(lb.size), lb, ub)


def cheapest_flow(nodes, degree=6):
    """A least-cost flow between near neighbours: a linear program with a redundant row."""
    rng, arcs = np.random.default_rng(0), nodes * degree
    places = rng.random((nodes, 2))
    _, nearest = cKDTree(places).query(places, degree + 1)  # the first is the node itself
    ends = np.append(np.repeat(np.arange(nodes), degree), nearest[:, 1:])
    outflow = sp.csr_array((np.repeat([1.0, -1.0], arcs), (ends, np.tile(np.arange(arcs), 2))))
    capacity = rng.integers(5, 50, arcs)
    supply = outflow @ np.floor(capacity * rng.uniform(0.2, 0.8, arcs))
    cost = rng.integers(1, 100, arcs).astype(float)
    bounds = box(arcs, 0, capacity)
    return QuadraticProgram.of(np.zeros(arcs), cost, outflow, supply, supply, bounds)


def transport(sources):
    """Shipments to as many sinks, with a quadratic cost on a tenth of the routes.

    Integer data make it degenerate, and one of its rows is redundant.
    """
    rng, routes = np.random.default_rng(0), sources**2
    totals = sp.vstack([selection(end.ravel(), sources).T for end in np.indices((sources,) * 2)])
    supply = rng.integers(1, 10, sources)
    amounts = np.append(supply, rng.permutation(supply))
    curvature, cost = 1.0 * (rng.random(routes) < 0.1), 1.0 * rng.integers(1, 20, routes)
    return QuadraticProgram.of(curvature, cost, totals.tocsr(), amounts, amounts, box(routes, 0))
