"""The passes of Anderson's acceleration.

Row j of `moves` is a change in x, and row j of `changes` the change in the correction that it made.
"""

from ..jit import Rows, Vector, summing_kernel


@summing_kernel
def store_pair(
    x0: Vector, x1: Vector, r0: Vector, r1: Vector, scale: float, move: Vector, change: Vector
) -> None:
    for i in range(x0.size):
        move[i], change[i] = scale * (x1[i] - x0[i]), scale * (r1[i] - r0[i])


@summing_kernel
def project(changes: Rows, newest: Vector, r: Vector, gram: Vector, right: Vector) -> None:
    """Fill the newest row of the normal equations, and their right side."""
    for j in range(right.size):
        with_newest = with_r = 0.0
        for i in range(r.size):
            with_newest += changes[j, i] * newest[i]
            with_r += changes[j, i] * r[i]
        gram[j], right[j] = with_newest, with_r


@summing_kernel
def extrapolate(moves: Rows, changes: Rows, weights: Vector, mixing: float, step: Vector) -> None:
    """Turn the plain step into the accelerated one."""
    for j in range(weights.size):
        weight = weights[j]
        for i in range(step.size):
            step[i] -= weight * (moves[j, i] + mixing * changes[j, i])
