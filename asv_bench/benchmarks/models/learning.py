"""Regression and classification as convex QPs. The data are synthetic.

The lasso, the Huber fit and the support vector machine have the forms in Convex Optimization, by
Boyd and Vandenberghe, with the misfits as variables so that the Hessians stay sparse.
"""

import numpy as np

from .kinds import QuadraticProgram, box
from .matrices import blocks, diagonal, grid_edges, identity, scattered

SAMPLES_PER_FEATURE, FEATURES_PER_SAMPLE = 20, 8


def linear_data(rng, samples):
    """Sparse features, and their noisy response to weights of which half are zero."""
    n = samples // SAMPLES_PER_FEATURE
    features = scattered(rng, samples, n, FEATURES_PER_SAMPLE)
    weights = rng.standard_normal(n) * (rng.random(n) < 0.5)
    return features, features @ weights + rng.normal(0, 0.5, samples)


def lasso(samples):
    """Least squares with an l1 penalty, in the weights' two signed parts and the misfits."""
    features, response = linear_data(np.random.default_rng(0), samples)
    counts, penalty = [2 * features.shape[1], samples], 0.1 * abs(features.T @ response).max()
    rows = blocks([features, -features, -identity(samples)])
    curvature, cost = np.repeat([0.0, 1.0], counts), np.repeat([penalty, 0], counts)
    bounds = box(cost.size, np.repeat([0, -np.inf], counts))
    return QuadraticProgram.of(curvature, cost, rows, response, response, bounds)


def huber_fit(samples):
    """A robust fit to data with outliers. A misfit is a squared part and two linear parts."""
    rng = np.random.default_rng(0)
    features, response = linear_data(rng, samples)
    response += rng.normal(0, 20, samples) * (rng.random(samples) < 0.05)
    counts, unit = [features.shape[1], samples, 2 * samples], identity(samples)
    rows = blocks([features, -unit, -unit, unit])
    curvature, cost = np.repeat([0.0, 1.0, 0.0], counts), np.repeat([0.0, 0.0, 1.0], counts)
    bounds = box(cost.size, np.repeat([-np.inf, -np.inf, 0], counts))
    return QuadraticProgram.of(curvature, cost, rows, response, response, bounds)


def support_vectors(samples):
    """The primal of a linear support vector machine with a soft margin."""
    features, response = linear_data(np.random.default_rng(0), samples)
    counts = [features.shape[1], samples]
    rows = blocks([diagonal(np.sign(response)) @ features, identity(samples)])
    curvature, cost = np.repeat([1.0, 0.0], counts), np.repeat([0.0, 1.0], counts)
    bounds = box(cost.size, np.repeat([-np.inf, 0], counts))
    return QuadraticProgram.of(curvature, cost, rows, 1, np.inf, bounds)


def isotonic_surface(side):
    """The nearest table to a noisy one that rises along its rows and its columns."""
    first, second = grid_edges(side)
    x, y = np.indices((side, side)).reshape(2, -1) / side
    observed = x * y + np.tanh(8 * (x + y - 1)) + np.random.default_rng(0).normal(0, 0.3, x.size)
    return QuadraticProgram.of(np.ones(x.size), -observed, second - first, 0, np.inf, box(x.size))
