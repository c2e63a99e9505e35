"""Between CasADi's expressions and functions of NumPy arrays."""

import numpy as np
import scipy.sparse as sp


def to_casadi(matrix):
    import casadi as ca

    matrix = sp.csc_matrix(matrix)
    matrix.sort_indices()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data)


def buffered(function):
    """Flat arrays in and nonzeros out, since CasADi's own conversions would dominate a solve."""
    buffer, evaluate = function.buffer()

    def call(*arguments):
        arguments = [np.ascontiguousarray(argument, float).ravel() for argument in arguments]
        out = np.empty(function.nnz_out(0))
        for k, argument in enumerate(arguments):
            buffer.set_arg(k, memoryview(argument))
        buffer.set_res(0, memoryview(out))
        evaluate()
        return out

    return call


def vector_function(inputs, output):
    import casadi as ca

    return buffered(ca.Function("vector", inputs, [ca.densify(output)]))


def matrix_function(inputs, output):
    import casadi as ca

    by_rows = output.T  # CasADi stores by columns
    values, pattern = buffered(ca.Function("matrix", inputs, [by_rows])), by_rows.sparsity()
    indices, indptr = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
    return lambda *arguments: sp.csr_array((values(*arguments), indices, indptr), output.shape)
