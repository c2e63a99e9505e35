"""Exact sparse derivatives of JAX functions, for `jac="jax"` and `hess="jax"`.

asdex finds each pattern from the traced program, and colours it.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from sparsebox.core.sizes import Sizes
from sparsebox.model.function import as_arguments, check_callable, spread_arguments
from sparsebox.sparse.patterns import Assembly

Function = Callable[..., Any]


def for_equations(fun: Any, jac: Any, args: Any, sizes: Sizes) -> tuple[Any, Any]:
    """`fun` and `jac`, compiled if JAX is asked for."""
    if not _is_asked(jac):
        return fun, jac
    traced = _Traced("fun", fun, args, sizes)
    return traced.value(), traced.jacobian()


def for_objective(fun: Any, jac: Any, hess: Any, args: Any, sizes: Sizes) -> tuple[Any, Any, Any]:
    if not (_is_asked(jac) or _is_asked(hess)):
        return fun, jac, hess
    traced = _Traced("fun", (lambda *a: fun(*a)[0]) if jac is True else fun, args, sizes)
    hess = traced.hessian() if _is_asked(hess) else hess
    if jac is True or callable(jac):
        return fun, jac, hess
    return traced.value(), traced.gradient(), hess


def for_constraint(given: Any, name: str, sizes: Sizes) -> Any:
    """A copy with the derivatives filled in, or the constraint itself if it asks for none."""
    if isinstance(given, Mapping) and _is_asked(given.get("jac")):
        fun, args = given.get("fun"), given.get("args", ())
        args = tuple(args) if isinstance(args, list) else spread_arguments(fun, args)
        traced = _Traced(f"{name}['fun']", fun, args, sizes)
        return {**given, "fun": traced.value(), "jac": traced.jacobian(), "args": ()}
    nonlinear = isinstance(given, NonlinearConstraint)
    if not (nonlinear and (_is_asked(given.jac) or _is_asked(given.hess))):
        return given
    traced, filled = _Traced(f"{name}.fun", given.fun, (), sizes), copy.copy(given)
    filled.fun = traced.value()
    filled.jac = given.jac if callable(given.jac) else traced.jacobian()
    filled.hess = traced.weighted_hessian() if _is_asked(given.hess) else given.hess
    return filled


def _is_asked(derivative: Any) -> bool:
    return isinstance(derivative, str) and derivative == "jax"


class _Traced:
    """The functions made here hold their `args`, and ignore those they are called with."""

    def __init__(self, name: str, fun: Any, args: Any, sizes: Sizes) -> None:
        check_callable(name, fun)
        self._jax, self._asdex = _libraries()
        self._x = np.zeros(sizes.start.size)
        self._shaped = lambda x: self._jax.numpy.asarray(fun(sizes.shaped(x), *as_arguments(args)))
        try:
            result = self._jax.eval_shape(self._shaped, self._x)
        except self._jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace {name}. Write it with jax.numpy, and branch with jnp.where."
            ) from error
        if result.dtype != np.float64:
            raise ValueError(
                f"{name} must compute in float64 for JAX, but it gives {result.dtype}."
            )
        self._size = result.size

    def value(self) -> Function:
        compiled = self._jax.jit(self._shaped)
        return lambda x, *_: np.asarray(compiled(x.ravel()))

    def gradient(self) -> Function:
        compiled = self._jax.jit(self._jax.grad(self._total))
        return lambda x, *_: np.asarray(compiled(x.ravel()))

    def jacobian(self) -> Function:
        matrix = self._sparse(self._asdex.jacobian, lambda x: self._shaped(x).ravel())
        return lambda x, *_: matrix(x.ravel())

    def hessian(self) -> Function:
        matrix = self._sparse(self._asdex.hessian, self._total)
        return lambda x, *_: matrix(x.ravel())

    def weighted_hessian(self) -> Function:
        def weighted(x: Any, weights: Any) -> Any:
            return (weights * self._shaped(x).ravel()).sum()

        matrix = self._sparse(self._asdex.hessian, weighted, np.ones(self._size))
        return lambda x, weights: matrix(x.ravel(), weights)

    def _total(self, x: Any) -> Any:
        return self._shaped(x).sum()

    def _sparse(self, derive: Function, function: Function, *samples: Any) -> Function:
        with warnings.catch_warnings():  # a small dense matrix is nothing to warn of
            warnings.simplefilter("ignore", self._asdex.DenseColoringWarning)
            compiled = self._jax.jit(derive(function, self._x, *samples))
        assemblies: list[Assembly] = []

        def matrix(*arguments: Any) -> Any:
            found = compiled(*arguments)
            if not assemblies:
                rows, columns = np.asarray(found.indices).T
                assemblies.append(Assembly([(rows, columns)], found.shape))
            return assemblies[0].matrix(np.array(found.data, float))

        return matrix


def _libraries() -> tuple[Any, Any]:
    try:
        import asdex
        import jax
    except ImportError:
        raise ImportError('Derivatives by "jax" need two packages: pip install jax asdex') from None
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "JAX is in single precision, which cannot reach the tolerance. Before making an "
            'array, call jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )
    return jax, asdex
