"""The passes of a multigrid cycle and of flexible conjugate gradients, for A + diag(shift).

A kernel works on one *part*, the rows `first` to `last - 1`, so that threads can share a pass. An
infinite shift fixes its unknown at zero. See `aggregation` for the groups and the prolongation P.

The smoother is symmetric Gauss-Seidel within a part and Jacobi between parts. It stores each row,
divided by its pivot and in single precision, in two halves. `early` has the entries left of the
diagonal within the part, which a forward sweep has already updated. `late` has the rest, and reads
the unknowns of other parts from copies at the end of the vector. With `gains` the reciprocal
pivots, the update of row i is

    x_i = gains_i b_i - (early x)_i - (late x)_i.
"""

import numpy as np

from ..jit import Indices, Singles, Vector, kernel, summing_kernel, unsigned

Half = tuple[Indices, Indices, Singles]  # (indptr, indices, data)

# A pivot is at least this times the sum of its row's |a_ij| in other parts, so that smoothing all
# parts at once converges (Baker, Falgout, Kolev and Yang 2011).
_MIN_PIVOT_DOMINANCE = 1.5


@kernel
def split_rows(
    indptr: Indices,
    indices: Indices,
    first: int,
    last: int,
    early: tuple[Indices, Indices],
    late: tuple[Indices, Indices],
    copy_of: Indices,
    copies: int,
) -> int:
    """Append one part to the patterns of `early` and `late`; return the new number of `copies`.

    `copy_of[j]` gets the position of the copy of unknown j, if it is read from another part.
    """
    (early_ends, early_indices), (late_ends, late_indices) = early, late
    a, b = early_ends[first], late_ends[first]
    for i in range(first, last):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if first <= j < i:
                early_indices[a], a = j, a + 1
            elif i < j < last:
                late_indices[b], b = j, b + 1
            elif j != i:
                if not copy_of[j]:
                    copy_of[j], copies = copy_of.size + copies, copies + 1
                late_indices[b], b = copy_of[j], b + 1
        if indices[indptr[i]] < first or indices[indptr[i + 1] - 1] >= last:
            # This row's pivot may be raised. An entry (diagonal - pivot) / pivot makes up for it.
            late_indices[b], b = i, b + 1
        early_ends[i + 1], late_ends[i + 1] = a, b
    return copies


@kernel
def load_rows(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    diagonal: Indices,
    shift: Vector,
    group: Indices,
    early: Half,
    late: Half,
    gains: Vector,
    weights: Vector,
    first: int,
    last: int,
) -> float:
    """Fill the values of the halves, `gains` and the `weights` of P; return the largest weight.

    Weight i is min(1, s / |a_ii + shift_i|), where s sums |a_ij| over the neighbours that are not
    fixed. It is the fraction of its neighbours' change that unknown i follows.
    """
    largest, one = 0.0, unsigned(1)
    early_data, late_data = early[2], late[2]
    a, b = unsigned(early[0][first]), unsigned(late[0][first])
    for i in range(unsigned(first), unsigned(last)):
        start, middle, end = unsigned(indptr[i]), unsigned(diagonal[i]), unsigned(indptr[i + one])
        own, links, outside, inside = data[middle] + shift[i], -abs(data[middle]), 0.0, start
        if not 0 < abs(own) < np.inf:
            own, links = np.inf, 0.0
        else:
            for k in range(start, end):
                links += abs(data[k]) if abs(shift[unsigned(indices[k])]) < np.inf else 0.0
        shared = indices[start] < first or indices[end - one] >= last
        if shared:
            for k in range(start, end):
                outside += 0.0 if first <= indices[k] < last else abs(data[k])
                inside += unsigned(indices[k] < first)
        gains[i] = gain = np.copysign(1 / max(abs(own), _MIN_PIVOT_DOMINANCE * outside), own)
        for k in range(start, inside):
            late_data[b], b = gain * data[k], b + one
        for k in range(inside, middle):
            early_data[a], a = gain * data[k], a + one
        for k in range(middle + one, end):
            late_data[b], b = gain * data[k], b + one
        if shared:
            late_data[b], b = gain * own - 1 if gain else 0.0, b + one
        weight = min(1.0, links / abs(own))
        weights[i], largest = weight if group[i] >= 0 else 0.0, max(largest, weight)
    return largest


@kernel
def sweep_down(early: Half, gains: Vector, b: Vector, x: Vector, first: int, last: int) -> None:
    """Do one forward Gauss-Seidel sweep, starting from x = 0."""
    ends, indices, data = early
    for i in range(unsigned(first), unsigned(last)):
        value = gains[i] * b[i]
        for k in range(unsigned(ends[i]), unsigned(ends[i + unsigned(1)])):
            value -= data[k] * x[unsigned(indices[k])]
        x[i] = value


@kernel
def restrict_residual(
    late: Half,
    gains: Vector,
    weights: Vector,
    group: Indices,
    x: Vector,
    size: int,
    first: int,
    last: int,
) -> Vector:
    """Return this part's contribution to P^T r, where r is the residual after `sweep_down`."""
    ends, indices, data = late
    out = np.zeros(size)
    for i in range(unsigned(first), unsigned(last)):
        if weights[i] != 0:
            total = 0.0
            for k in range(unsigned(ends[i]), unsigned(ends[i + unsigned(1)])):
                total -= data[k] * x[unsigned(indices[k])]
            out[unsigned(group[i])] += total * (weights[i] / gains[i])
    return out


@kernel
def prolong(
    group: Indices, weights: Vector, coarse: Vector, x: Vector, first: int, last: int
) -> None:
    """x += P coarse."""
    for i in range(unsigned(first), unsigned(last)):
        x[i] += weights[i] * coarse[unsigned(max(group[i], 0))]


@kernel
def sweep_up(
    early: Half, late: Half, gains: Vector, b: Vector, x: Vector, first: int, last: int
) -> None:
    """Do one backward sweep. A row uses the newest unknown last, so other terms need not wait."""
    early_ends, early_indices, early_data = early
    ends, indices, data = late
    one = unsigned(1)
    for row in range(last - 1, first - 1, -1):
        i = unsigned(row)
        value, k = gains[i] * b[i], unsigned(ends[i + one])
        for q in range(unsigned(early_ends[i]), unsigned(early_ends[i + one])):
            value -= early_data[q] * x[unsigned(early_indices[q])]
        while k > unsigned(ends[i]):
            k -= one
            value -= data[k] * x[unsigned(indices[k])]
        x[i] = value


@kernel
def image_and_products(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    shift: Vector,
    z: Vector,
    residual: Vector,
    direction: Vector,
    direction_image: Vector,
    out: Vector,
    first: int,
    last: int,
) -> tuple[float, float, float, float]:
    """out = (A + diag(shift)) z. Return z.residual, z.out, direction.out and z.direction_image."""
    slope = curvature = ahead = behind = 0.0
    for i in range(unsigned(first), unsigned(last)):
        total = 0.0
        if abs(shift[i]) < np.inf:
            total = shift[i] * z[i]
            for k in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
                total += data[k] * z[unsigned(indices[k])]
        out[i] = total
        slope, curvature = slope + z[i] * residual[i], curvature + z[i] * total
        ahead, behind = ahead + direction[i] * total, behind + z[i] * direction_image[i]
    return slope, curvature, ahead, behind


@summing_kernel
def advance(
    step: float,
    overlap: float,
    z: Vector,
    image: Vector,
    direction: Vector,
    direction_image: Vector,
    x: Vector,
    residual: Vector,
) -> float:
    """Set direction = z - overlap * direction and x += step * direction; return |residual|^2.

    `image` and `direction_image` are the matrix times z and times the direction.
    """
    squares = 0.0
    for i in range(x.size):
        direction[i] = along = z[i] - overlap * direction[i]
        direction_image[i] = change = image[i] - overlap * direction_image[i]
        x[i] += step * along
        residual[i] = rest = residual[i] - step * change
        squares += rest * rest
    return squares


@summing_kernel
def begin(b: Vector, shift: Vector, x: Vector, residual: Vector) -> float:
    """Set x = 0 and residual = b, but zero for the fixed unknowns; return |residual|^2."""
    squares = 0.0
    for i in range(x.size):
        x[i], residual[i] = 0.0, b[i] if abs(shift[i]) < np.inf else 0.0
        squares += residual[i] * residual[i]
    return squares


@summing_kernel
def misfit(b: Vector, shift: Vector, image: Vector, sizes: Vector) -> float:
    """The larger of |b - image|^2 / |b|^2 on the free rows, and the same with rows over `sizes`."""
    rest = size = scaled_rest = scaled_size = 0.0
    for i in range(b.size):
        wanted = b[i] if abs(shift[i]) < np.inf else 0.0
        error, gain = wanted - image[i], 1 / sizes[i]
        rest, size = rest + error * error, size + wanted * wanted
        error, wanted = gain * error, gain * wanted
        scaled_rest, scaled_size = scaled_rest + error * error, scaled_size + wanted * wanted
    return max(rest / size, scaled_rest / scaled_size) if size > 0 and scaled_size > 0 else rest


@kernel
def penalise(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    diagonal: Indices,
    f: Vector,
    low: Vector,
    high: Vector,
    stiffness: float,
    d: Vector,
    shift: Vector,
    out: Vector,
    first: int,
    last: int,
) -> None:
    """Set up Newton's equation for f + A d = 0, with a quadratic penalty on leaving [low, high].

    `shift` gets `stiffness` times the diagonal where the penalty acts, and `out` the right side.
    """
    for i in range(unsigned(first), unsigned(last)):
        force = f[i]
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
            force += data[k] * d[unsigned(indices[k])]
        excess = d[i] - min(max(d[i], low[i]), high[i])
        held = excess != 0 or (d[i] == low[i] and force > 0) or (d[i] == high[i] and force < 0)
        spring = stiffness * data[unsigned(diagonal[i])] if held else 0.0
        shift[i], out[i] = spring, -force - spring * excess
