"""Symmetric second derivatives, from whatever the user has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import flattened, real_vector
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.colouring import KnownColouring
from sparsebox.derivatives.differences import read_sparsity
from sparsebox.derivatives.symmetric import Effort, EstimatedHessian, symmetrised
from sparsebox.inputs.function import SCHEMES, check_callable
from sparsebox.inputs.reader import MatrixReader
from sparsebox.sparse.matrices import operator
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.sparse.csr import is_symmetric, symmetrise

_LIMITED_MEMORY = "limited-memory"


def is_given(name: str, hess: Any) -> bool:
    """Whether the user supplies a Hessian. SciPy's requests for an approximation count as none."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return False
    if isinstance(hess, str) and hess in (*SCHEMES, _LIMITED_MEMORY):
        return False
    check_callable(name, hess)
    return True


class HessianReader:
    """Checks, copies and symmetrises the Hessians that one function returns."""

    def __init__(self, name: str, monitor: Monitor) -> None:
        self._reader = MatrixReader(name, monitor, symmetric=True)

    def read(self, value: Any, n: int) -> Matrix:
        """Read a symmetric matrix. A single triangle, as Ipopt takes it, is mirrored."""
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


class HessianSource:
    """Gives the Hessian from `hess`, else from `hessp`, else by differences of the gradient."""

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
        self.may_difference = not (isinstance(hess, str) and hess == _LIMITED_MEMORY)
        if not (self.may_difference or (hessp is None and sparsity is None)):
            raise ValueError(f"hess={_LIMITED_MEMORY!r} takes no hessp or hess_sparsity.")
        self.pattern = None
        if sparsity is not None:
            shape = box.size, box.size
            self.pattern = symmetrised(read_sparsity(sparsity, shape, "hess_sparsity"))
        self.exact = self._hess is not None or hessp is not None
        self._reader = HessianReader("hess", monitor)
        known = monitor.parts.of(KnownColouring, HessianSource)
        self._estimate = EstimatedHessian(self.pattern, box, sizes, known)
        self._gradient_at, self._sizes = gradient_at, sizes

    @property
    def available(self) -> bool:
        return self.exact or self._estimate.is_sparse or self._estimate.dense_requested

    def request_dense(self) -> None:
        """From now on, form the Hessian by differences even if it has no sparse pattern."""
        self._estimate.dense_requested = True

    def find_pattern(self, x: Vector, effort: Effort) -> bool:
        """Search for the Hessian's pattern; return whether sparse differences can now be used."""
        return self.may_difference and self._estimate.find_pattern(self._gradient_at, x, effort)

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
