"""Exact sparse derivatives of JAX functions, for `jac="jax"` and `hess="jax"`.

asdex finds each pattern from the traced program, and colours it.
"""

import copy
import importlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Vector
from sparsebox.inputs.function import as_arguments, check_callable, spread_arguments
from sparsebox.sparse.matrices import operator
from sparsebox.sparse.patterns import Assembly

Function = Callable[..., Any]


class Tracer:
    """Fills in one problem's "jax" derivatives. If it `is_lasting`, they serve later solves too."""

    def __init__(self, is_lasting: bool = False) -> None:
        self._is_lasting = is_lasting
        self._last: tuple[Any, Any] = None, None  # the form of `args`, and the compiled functions
        self._constraints: tuple[Any, list[Any]] = None, []

    def equations(self, fun: Any, jac: Any, args: Any, sizes: Sizes) -> tuple[Any, Any]:
        """Return `fun` and `jac`: compiled by JAX if `jac` is "jax", and otherwise unchanged."""
        if not is_asked(jac):
            return fun, jac
        return self._compiled(fun, args, sizes, lambda traced: (traced.value(), traced.jacobian()))

    def objective(self, fun: Any, jac: Any, hess: Any, args: Any, sizes: Sizes) -> Any:
        if not (is_asked(jac) or is_asked(hess)):
            return fun, jac, hess

        def derivatives(traced: Traced) -> tuple[Any, Any, Any]:
            second = traced.hessian() if is_asked(hess) else hess
            if jac is True or callable(jac):
                return fun, jac, second
            return traced.value(), traced.gradient(), second

        value = (lambda *a: fun(*a)[0]) if jac is True else fun
        return self._compiled(value, args, sizes, derivatives)

    def constraints(self, given: list[Any], sizes: Sizes) -> list[Any]:
        known, filled = self._constraints
        if known is not given:
            filled = [_filled(c, f"constraints[{k}]", sizes) for k, c in enumerate(given)]
            self._constraints = given, filled
        return filled

    def _compiled(self, fun: Any, args: Any, sizes: Sizes, make: Callable[["Traced"], Any]) -> Any:
        form = _form_of(args) if self._is_lasting else None
        if form is None:
            return make(Traced("fun", fun, args, sizes))
        known, functions = self._last
        if form != known:
            try:
                functions = make(_TracedInArgs(fun, args, sizes))
            except Exception:
                # It may branch or index by a number in `args`. A real bug is raised again here.
                self._is_lasting = False
                return make(Traced("fun", fun, args, sizes))
            self._last = form, functions
        return functions


def _form_of(args: Any) -> Any:
    """All that a trace rests on if real numbers are its inputs. None if that cannot be told."""
    leaves, tree = load_jax().tree.flatten(as_arguments(args))
    if not all(isinstance(a, int | float | str) or hasattr(a, "__array__") for a in leaves):
        return None
    arrays = [np.asarray(leaf) for leaf in leaves]
    if any(a.dtype == object for a in arrays):
        return None
    return tree, [(a.shape, a.dtype, None if a.dtype.kind == "f" else a.tobytes()) for a in arrays]


def _filled(given: Any, name: str, sizes: Sizes) -> Any:
    """Fill in a constraint's "jax" derivatives on a copy. Return any other constraint as it is."""
    if isinstance(given, Mapping) and is_asked(given.get("jac")):
        fun, args = given.get("fun"), given.get("args", ())
        args = tuple(args) if isinstance(args, list) else spread_arguments(fun, args)
        traced = Traced(f"{name}['fun']", fun, args, sizes)
        return {**given, "fun": traced.value(), "jac": traced.jacobian(), "args": ()}
    nonlinear = isinstance(given, NonlinearConstraint)
    if not (nonlinear and (is_asked(given.jac) or is_asked(given.hess))):
        return given
    traced, filled = Traced(f"{name}.fun", given.fun, (), sizes), copy.copy(given)
    filled.fun = traced.value()
    filled.jac = given.jac if callable(given.jac) else traced.jacobian()
    filled.hess = traced.weighted_hessian() if is_asked(given.hess) else given.hess
    return filled


def is_asked(derivative: Any) -> bool:
    return isinstance(derivative, str) and derivative == "jax"


class Traced:
    """A function traced by JAX, from which its compiled value and derivatives are made.

    The compiled functions have `args` bound, and ignore any `args` that they are called with. If
    samples of `parameters` are given, `fun` and the compiled functions take the parameters last,
    and one compilation serves all their values.
    """

    def __init__(self, name: str, fun: Any, args: Any, sizes: Sizes, *parameters: Vector) -> None:
        check_callable(name, fun)
        self._jax, self._x, self._samples = load_jax(), np.zeros(sizes.start.size), parameters
        fixed = as_arguments(args)
        self.shaped = lambda x, *q: self._jax.numpy.asarray(fun(sizes.shaped(x), *fixed, *q))
        try:
            result = self._jax.eval_shape(self.shaped, self._x, *parameters)
        except self._jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace {name}. Write it with jax.numpy, and branch with jnp.where."
            ) from error
        if result.dtype != np.float64:
            raise ValueError(
                f"{name} must compute in float64 for JAX, but it gives {result.dtype}."
            )
        self._size = result.size
        self.compiled: dict[str, Any] = {}  # Sensitivities ask for the same ones many times.

    def value(self) -> Function:
        return self._dense(self.shaped)

    def gradient(self) -> Function:
        return self._dense(self._jax.grad(self.total))

    def jacobian(self) -> Function:
        return self._sparse("jacobian", self.flat)

    def hessian(self) -> Function:
        return self._sparse("hessian", self.total)

    def weighted_hessian(self) -> Function:
        def weighted(x: Any, weights: Any, *q: Any) -> Any:
            return (weights * self.flat(x, *q)).sum()

        if "weighted" not in self.compiled:
            self.compiled["weighted"] = self._sparse("hessian", weighted, np.ones(self._size))
        return self.compiled["weighted"]

    def flat(self, x: Any, *q: Any) -> Any:
        return self.shaped(x, *q).ravel()

    def total(self, x: Any, *q: Any) -> Any:
        return self.shaped(x, *q).sum()

    def by_parameters(self, x: Vector, q: Vector) -> LinearOperator:
        return _products(self, lambda q, x: self.flat(x, q), self._size, q, x)

    def _dense(self, function: Function) -> Function:
        compiled, count = self._jax.jit(function), len(self._samples)
        return lambda x, *given: np.asarray(compiled(x.ravel(), *self._inputs(given, count)))

    def _inputs(self, given: tuple[Any, ...], count: int) -> Any:
        return given[:count]

    def _sparse(self, derivative: str, function: Function, *samples: Any) -> Function:
        asdex, samples = _load("asdex"), (*samples, *self._samples)
        with warnings.catch_warnings():  # A small dense matrix does not merit a warning.
            warnings.simplefilter("ignore", asdex.DenseColoringWarning)
            compiled = self._jax.jit(getattr(asdex, derivative)(function, self._x, *samples))
        assembly: Assembly | None = None

        def matrix(x: Vector, *given: Any) -> Any:
            nonlocal assembly
            found = compiled(x.ravel(), *self._inputs(given, len(samples)))
            if assembly is None:
                rows, columns = np.asarray(found.indices).T
                assembly = Assembly([(rows, columns)], found.shape)
            return assembly.matrix(np.array(found.data, float))

        return matrix


class _TracedInArgs(Traced):
    """A function that is compiled once for all values of the real numbers in its `args`."""

    def __init__(self, fun: Any, args: Any, sizes: Sizes) -> None:
        leaves, tree = load_jax().tree.flatten(as_arguments(args))
        self._real = [k for k, leaf in enumerate(leaves) if np.asarray(leaf).dtype.kind == "f"]

        def with_inputs(x: Any, *inputs: Any) -> Any:
            new = dict(zip(self._real, inputs, strict=True))
            return fun(x, *tree.unflatten([new.get(k, leaf) for k, leaf in enumerate(leaves)]))

        super().__init__("fun", with_inputs, (), sizes, *[np.array(leaves[k]) for k in self._real])

    def _inputs(self, given: tuple[Any, ...], count: int) -> Any:
        leaves = self._jax.tree.leaves(given)
        return [np.asarray(leaves[k]) for k in self._real]


def by_parameters(
    objective: Traced | None, rows: list[tuple[Traced | None, Vector]], x: Vector, q: Vector
) -> LinearOperator:
    """The derivative by q of the Lagrangian's gradient, and below it that of the rows.

    Each block of rows comes with its multipliers, and is None if it does not depend on q.
    """
    jax, forms = load_jax(), [form for form, _ in rows]

    def lagrangian(x: Any, q: Any, multipliers: Any) -> tuple[Any, list[Any]]:
        pairs = zip(forms, multipliers, strict=True)
        values = [form.flat(x, q) if form else 0 * y for form, y in pairs]
        total = objective.total(x, q) if objective else 0.0
        return total + sum(y @ part for y, part in zip(multipliers, values, strict=True)), values

    def stationarity(q: Any, x: Any, multipliers: Any) -> Any:
        gradient, values = jax.grad(lagrangian, has_aux=True)(x, q, multipliers)
        return jax.numpy.concatenate([gradient, *values])

    multipliers, owner = [y for _, y in rows], objective or forms[-1]
    assert owner is not None
    return _products(owner, stationarity, x.size + sum(map(len, multipliers)), q, x, multipliers)


def _products(
    owner: Traced, function: Function, size: int, q: Vector, *rest: Any
) -> LinearOperator:
    """The derivative of function(q, *rest) by q. It is compiled once for each owner."""
    jax, q = load_jax(), q.copy()

    def forward(v: Any, q: Any, *rest: Any) -> Any:
        return jax.jvp(lambda q: function(q, *rest), (q,), (v,))[1]

    def reverse(w: Any, q: Any, *rest: Any) -> Any:
        return jax.vjp(lambda q: function(q, *rest), q)[1](w)[0]

    def checked(compiled: Function, vector: Vector) -> Vector:
        if not np.isfinite(image := np.array(compiled(vector.ravel(), q, *rest))).all():
            raise ValueError("The problem's derivatives by p are not finite here.")
        return image

    both = owner.compiled.setdefault("products", (jax.jit(forward), jax.jit(reverse)))
    return operator((size, q.size), partial(checked, both[0]), partial(checked, both[1]))


def load_jax() -> Any:
    jax = _load("jax")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "JAX is in single precision, which cannot reach the tolerance. Before making an "
            'array, call jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )
    return jax


def _load(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ImportError('Derivatives by "jax" need two packages: pip install jax asdex') from None
