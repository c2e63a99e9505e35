"""Non-negative fits from imaging, spectroscopy and machine learning. The data are synthetic."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from .kinds import LinearFit, Minimisation, box
from .matrices import diagonal, scattered

# density, centre and half-axes
ELLIPSES = [
    (1.0, (0.0, 0.0), (0.7, 0.9)),
    (-0.7, (0.0, 0.0), (0.64, 0.84)),
    (-0.3, (0.25, 0.0), (0.12, 0.3)),
    (0.4, (-0.25, 0.1), (0.15, 0.35)),
    (0.3, (0.0, -0.55), (0.08, 0.08)),
]


def phantom(side):
    x, y = np.indices((side, side)).reshape(2, -1) * 2 / (side - 1) - 1
    image = np.zeros(side**2)
    for density, (a, b), (width, height) in ELLIPSES:
        image[((x - a) / width) ** 2 + ((y - b) / height) ** 2 < 1] += density
    return image


def parallel_rays(side, angles):
    """Projections of a square of pixels, each pixel shared between two detectors."""
    x, y = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    detectors, pixels, views = int(1.5 * side), np.tile(np.arange(side**2), 2), []
    for angle in angles:
        lower, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + detectors / 2, 1)
        hit, weights = np.append(lower, lower + 1).astype(int), np.append(1 - share, share)
        views.append(sp.csr_array((weights, (hit, pixels)), (detectors, side**2)))
    rays = sp.vstack(views, format="csr")
    return rays[rays.sum(axis=1) > 0]


def recovery(matrix, truth):
    """The non-negative fit to `matrix @ truth` with 1% of noise."""
    clean, n = matrix @ truth, truth.size
    noise = 0.01 * clean.mean() * np.random.default_rng(0).standard_normal(clean.size)
    return LinearFit(matrix=matrix, observed=clean + noise, x0=np.zeros(n), bounds=box(n, 0))


def tomography(side):
    """Parallel-beam tomography of a phantom of ellipses, from fewer rays than pixels."""
    angles = np.linspace(0, np.pi, side // 2, endpoint=False)
    return recovery(parallel_rays(side, angles), phantom(side))


def spikes(channels):
    """The deconvolution of a spectrum of sparse peaks, blurred by a Gaussian."""
    rng, offsets = np.random.default_rng(0), np.arange(-25, 26)
    blur = diagonal(np.exp(-0.5 * (offsets / 5) ** 2), offsets=offsets, shape=(channels, channels))
    peaks = rng.lognormal(0, 1, channels) * (rng.random(channels) < 0.03)
    return recovery(blur.tocsr(), peaks)


def logistic_regression(n):
    """Ridge logistic regression on n sparse features whose units span a factor of 100."""
    rng, samples = np.random.default_rng(0), 5 * n
    features = scattered(rng, samples, n, 20)
    truth = rng.exponential(1, n) * (rng.random(n) < 0.3)
    labels = np.where(rng.random(samples) < expit(features @ truth), 1.0, -1.0)
    signed = (diagonal(labels) @ features @ diagonal(np.logspace(-1, 1, n))).tocsr()

    def both(weights):
        margins = signed @ weights
        loss = np.logaddexp(0, -margins).sum() + 0.05 * weights @ weights
        return loss, 0.1 * weights - signed.T @ expit(-margins)

    return Minimisation(value_and_gradient=both, x0=np.zeros(n), bounds=box(n, 0))


def matrix_factorisation(rows, rank=10):
    """Non-negative factors of a noisy matrix of low rank, four times as tall as it is wide."""
    rng, columns = np.random.default_rng(0), rows // 4
    clean = rng.gamma(0.5, 1, (rows, rank)) @ rng.gamma(0.5, 1, (rank, columns))
    observed = np.maximum(clean + 0.3 * rng.standard_normal(clean.shape), 0)

    def both(x):
        left, right = x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)
        misfit = left @ right - observed
        return 0.5 * np.vdot(misfit, misfit), np.append(misfit @ right.T, left.T @ misfit)

    x0 = rng.random(rank * (rows + columns))
    return Minimisation(value_and_gradient=both, x0=x0, bounds=box(x0.size, 0))
