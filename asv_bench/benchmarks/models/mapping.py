"""Fits of cameras and robots to what they saw, from synthetic data.

Nothing pins the frame of reference, so the Jacobians are rank deficient.
"""

import numpy as np
import scipy.sparse as sp

from .kinds import NonlinearFit, box
from .symbolic import buffered


def unknowns_of(owners, each):
    """A row of indices for each owner, where all have `each` consecutive unknowns."""
    return each * owners[:, None] + np.arange(each)


def block_fit(misfits, slopes, columns, observed, x0):
    """A fit in which row k of `observed` depends on the unknowns in row k of `columns`.

    `misfits` and `slopes` take those unknowns, and give each block's values and dense Jacobian.
    """
    indices = np.repeat(columns, observed.shape[1], axis=0).ravel().astype(np.int32)
    indptr = np.arange(0, indices.size + 1, columns.shape[1], dtype=np.int32)

    def jac(x):
        # The indices are not sorted, and a solver may sort them in place.
        arrays = slopes(x[columns], observed).ravel(), indices.copy(), indptr.copy()
        return sp.csr_array(arrays, (observed.size, x.size))

    def fun(x):
        return misfits(x[columns], observed).ravel()

    return NonlinearFit(fun=fun, jac=jac, x0=x0, bounds=box(x0.size))


def reprojection(sightings):
    """Misfits in pixels, and their slopes, for cameras with two terms of radial distortion."""
    import casadi as ca

    unknowns, pixel = ca.SX.sym("unknowns", 12), ca.SX.sym("pixel", 2)
    rotation, shift, lens, point = ca.vertsplit(unknowns, 3)
    angle = ca.norm_2(rotation)
    axis = rotation / angle
    turned = ca.cos(angle) * point + ca.sin(angle) * ca.cross(axis, point)  # Rodrigues' formula
    moved = turned + (1 - ca.cos(angle)) * ca.dot(axis, point) * axis + shift
    image = -moved[:2] / moved[2]
    off_axis = ca.sumsqr(image)
    misfit = lens[0] * (1 + lens[1] * off_axis + lens[2] * off_axis**2) * image - pixel
    return (
        buffered(ca.Function("block", [unknowns, pixel], [ca.densify(output)]).map(sightings))
        for output in (misfit, ca.jacobian(misfit, unknowns).T)
    )


def bundle_adjustment(points, views=5):
    """Bundle adjustment of points and of nine-parameter cameras, one to a hundred points."""
    rng, count = np.random.default_rng(0), max(points // 100, 10)
    cameras = np.tile([0, 0, 0, 0, 0, -8.0, 800, -0.05, 0.01], (count, 1))
    cameras += rng.standard_normal(cameras.shape) * [0.1, 0, 0.1, 0.5, 0.5, 0.5, 40, 0.01, 0.002]
    cameras[:, 1] = np.linspace(0.1, 3.0, count)  # they stand on an arc around the scene
    nearby = rng.random((points, min(count, 20))).argsort(axis=1)[:, :views]
    seen_by = (rng.integers(count, size=(points, 1)) + nearby).ravel() % count
    seen = np.repeat(np.arange(points), views)
    columns = np.hstack([unknowns_of(seen_by, 9), cameras.size + unknowns_of(seen, 3)])

    truth = np.append(cameras, rng.uniform(-2.5, 2.5, 3 * points))
    camera_doubt = np.tile([0.02, 0.02, 0.02, 0.1, 0.1, 0.1, 20, 0.01, 0.002], count)
    x0 = truth + rng.standard_normal(truth.size) * np.append(camera_doubt, np.full(3 * points, 0.1))
    misfits, slopes = reprojection(seen.size)
    pixels = misfits(truth[columns], np.zeros((seen.size, 2))).reshape(-1, 2)
    return block_fit(misfits, slopes, columns, pixels + rng.normal(0, 0.5, pixels.shape), x0)


POSE_NOISE = np.array([0.05, 0.05, 0.01])  # ahead, to the left, and in heading


def relative_pose(pairs):
    """The second pose of each pair as the first sees it."""
    dx, dy, turn = (pairs[:, 3:] - pairs[:, :3]).T
    cos, sin = np.cos(pairs[:, 2]), np.sin(pairs[:, 2])
    return cos * dx + sin * dy, cos * dy - sin * dx, turn


def pose_misfits(pairs, observed):
    return (np.column_stack(relative_pose(pairs)) - observed) / POSE_NOISE


def pose_slopes(pairs, _):
    ahead, left, _ = relative_pose(pairs)
    cos, sin = np.cos(pairs[:, 2]), np.sin(pairs[:, 2])
    zero, one = np.zeros_like(cos), np.ones_like(cos)
    slopes = [
        [-cos, -sin, left, cos, sin, zero],
        [sin, -cos, -ahead, -sin, cos, zero],
        [zero, zero, -one, zero, zero, one],
    ]
    return np.transpose(slopes, (2, 0, 1)) / POSE_NOISE[:, None]


def steps_and_returns(places):
    """Pairs of poses: first each with the next, then each with the last at the same place."""
    last_visit, pairs = {}, [(k, k + 1) for k in range(places.size - 1)]
    for k, cell in enumerate(np.round(places).tolist()):
        if cell in last_visit:
            pairs.append((last_visit[cell], k))
        last_visit[cell] = k
    return np.transpose(pairs)


def pose_graph(poses):
    """The planar pose graph of a random walk through a street grid, started from odometry."""
    rng = np.random.default_rng(0)
    turns = rng.choice([-1, 0, 1], poses) * (np.arange(poses) % 5 == 0)
    heading = np.cumsum(turns) * np.pi / 2
    places = np.append(0, np.cumsum(np.exp(1j * heading[:-1])))
    i, j = steps_and_returns(places)
    offset = (places[j] - places[i]) * np.exp(-1j * heading[i])
    observed = np.column_stack([offset.real, offset.imag, heading[j] - heading[i]])
    observed += POSE_NOISE * rng.standard_normal(observed.shape)

    ahead, left, turn = observed[: poses - 1].T
    bearing = np.append(0, np.cumsum(turn))
    path = np.append(0, np.cumsum((ahead + 1j * left) * np.exp(1j * bearing[:-1])))
    x0 = np.column_stack([path.real, path.imag, bearing]).ravel()
    columns = np.hstack([unknowns_of(i, 3), unknowns_of(j, 3)])
    return block_fit(pose_misfits, pose_slopes, columns, observed, x0)
