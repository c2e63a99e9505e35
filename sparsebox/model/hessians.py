"""Symmetric second derivatives, from whatever the user has."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import flattened, real_vector
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.colouring import Colouring
from sparsebox.derivatives.differences import Differences, read_sparsity
from sparsebox.model.function import SCHEMES, check_callable
from sparsebox.model.reader import MatrixReader
from sparsebox.sparse.matrices import operator
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.sparse import is_symmetric, symmetrise

DENSE_UP_TO = 60  # variables, for which a full Hessian by differences is cheap


def is_given(name: str, hess: Any) -> bool:
    """SciPy's ways of asking for an approximation all count as no Hessian."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return False
    if isinstance(hess, str) and hess in SCHEMES:
        return False
    check_callable(name, hess)
    return True


class HessianReader:
    """Checks, copies and symmetrises the Hessians that one function returns."""

    def __init__(self, name: str, monitor: Monitor) -> None:
        self._reader = MatrixReader(name, monitor, symmetric=True)

    def read(self, value: Any, n: int) -> Matrix:
        """One triangle, as Ipopt takes it, stands for the whole matrix."""
        matrix = self._reader.read(value, (n, n))
        if isinstance(matrix, LinearOperator):
            return operator((n, n), matrix.matvec, matrix.matvec)
        if isinstance(matrix, np.ndarray):
            if not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()):
                return matrix + matrix.T - np.diag(matrix.diagonal())
            return 0.5 * (matrix + matrix.T)
        pattern = pattern_of(matrix)
        assert pattern.mirror is not None
        if not is_symmetric(matrix.data, pattern.mirror):
            symmetrise(pattern.indptr, pattern.indices, pattern.mirror, matrix.data)
        return matrix


def averaged(matrix: sp.csr_array) -> sp.csr_array:
    """(A + A^T) / 2, for a symmetric pattern."""
    pattern = pattern_of(matrix)
    return pattern.matrix(0.5 * (matrix.data + matrix.data[pattern.mirror]))


def symmetric_sparsity(sparsity: Any, n: int) -> Pattern:
    given = read_sparsity(sparsity, (n, n), "hess_sparsity")
    return Pattern.from_blocks([(given.rows, given.indices), (given.indices, given.rows)], (n, n))


class HessianSource:
    """`hess`, else `hessp`, else differences of the gradient, coloured if there is a pattern."""

    def __init__(
        self,
        hess: Any,
        hessp: Any,
        sparsity: Any,
        args: tuple[Any, ...],
        gradient_at: Callable[[Vector], Vector],
        box: Box,
        sizes: Sizes,
        monitor: Monitor,
    ) -> None:
        self._hess = hess if is_given("hess", hess) else None
        if hessp is not None:
            check_callable("hessp", hessp)
        self._hessp, self._args, self._monitor = hessp, args, monitor
        self.pattern = None if sparsity is None else symmetric_sparsity(sparsity, box.size)
        self.exact = self._hess is not None or hessp is not None
        self.available = self.exact or sparsity is not None
        self._reader = HessianReader("hess", monitor)
        self._estimate = EstimatedHessian(self.pattern, box, sizes)
        self._gradient_at, self._sizes = gradient_at, sizes

    def at(self, x: Vector, gradient: Vector) -> Matrix:
        call, shaped = self._monitor.call, self._sizes.shaped
        if self._hess is not None:
            return self._reader.read(call(self._hess, shaped(x.copy()), *self._args), x.size)
        if self._hessp is None:
            return self._estimate.at(self._gradient_at, x, gradient)

        def product(v: Vector) -> Vector:
            image = call(self._hessp, shaped(x.copy()), shaped(v.copy()), *self._args)
            return real_vector(flattened(image, self._sizes.grid), "hessp", x.size)

        return operator((x.size, x.size), product, product)


class EstimatedHessian:
    """Differences of a gradient: sparse given a pattern, else dense if small, else an operator."""

    def __init__(self, pattern: Pattern | None, box: Box, sizes: Sizes) -> None:
        self._colouring = None if pattern is None else Colouring(pattern, box, symmetric=True)
        self._box, self._sizes = box, sizes

    def at(self, gradient_at: Callable[[Vector], Vector], x: Vector, gradient: Vector) -> Matrix:
        differences = Differences(gradient_at, self._box, self._sizes, screens=False)
        if self._colouring is not None:
            estimate = differences.sparse(x, gradient, self._colouring)
            omitted, mirror = self._colouring.mirrored, self._colouring.pattern.mirror
            assert mirror is not None
            estimate.data[omitted] = estimate.data[mirror[omitted]]
            return averaged(estimate)
        if x.size <= DENSE_UP_TO:
            matrix = differences.dense(x, gradient)
            return 0.5 * (matrix + matrix.T)
        product = differences.operator(x, gradient).matvec
        return operator((x.size, x.size), product, product)
