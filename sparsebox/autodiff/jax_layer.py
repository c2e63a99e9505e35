"""A function that runs outside JAX, with first derivatives that JAX can use."""

import importlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparsebox.autodiff.jax_derivatives import load_jax
from sparsebox.core.types import Vector

# A product with dx/dq, or with its transpose, takes q, the solution x, and the vector.
Product = Callable[[Vector, Vector, Vector], Vector]


class Layout(NamedTuple):
    """The structure and shapes of a pytree of arrays that is flattened into one vector q."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, p: Any) -> tuple["Layout", Any]:
        jax = load_jax()
        leaves, tree = jax.tree.flatten(p)
        leaves = [jax.numpy.asarray(leaf) for leaf in leaves]
        if not leaves or any(leaf.dtype.kind == "c" for leaf in leaves):
            raise TypeError("p must hold real numbers, and at least one.")
        q = jax.numpy.concatenate([leaf.astype(float).ravel() for leaf in leaves])
        return cls(tree, tuple(leaf.shape for leaf in leaves)), q

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, value: Any) -> Vector | None:
        """Return the q of a concrete value, or None if it has another layout."""
        leaves = [np.asarray(leaf) for leaf in self.tree.flatten_up_to(value)]
        if tuple(a.shape for a in leaves if a.dtype.kind in "biuf") != self.shapes:
            return None
        return np.concatenate([leaf.ravel() for leaf in leaves], dtype=float)

    def to_user(self, q: Any) -> Any:
        """Rebuild the pytree from q. Its leaves are NumPy arrays or JAX arrays, whichever q is."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(q[start:end].reshape(shape))
            start = end
        return self.tree.unflatten(leaves)


def is_traceable(function: Callable[..., Any], *samples: Any) -> bool:
    try:
        load_jax().eval_shape(function, *samples)
    except Exception:  # A real bug is raised again when the function runs with NumPy.
        return False
    return True


@cache
def _inner_device() -> Any:
    """A CPU device with its own threads, for the JAX functions that a solve evaluates.

    XLA runs independent callbacks on its pool of threads, and may fill the pool with them. A
    function that one of them evaluated on the same device would wait for a free thread for ever.
    """
    client = importlib.import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def implicit_function(
    solution: Callable[[Vector], Vector], forward: Product, reverse: Product, shape: tuple[int, ...]
) -> Callable[[Any], Any]:
    """Wrap `solution(q)` as a JAX function whose derivative is S = dx/dq.

    `forward(q, x, v)` must return S v, and `reverse(q, x, w)` must return S^T w.
    """
    jax, device = load_jax(), _inner_device()

    def outside(function: Callable[..., Vector], shape: tuple[int, ...], *arrays: Any) -> Any:
        def call(*given: Any) -> Vector:
            copies = [np.array(array) for array in given]
            # A direct call needs the device too, since callbacks may be waiting for it to end.
            with jax.default_device(device):
                return function(*copies).reshape(shape)

        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            # Outside a trace, call directly, so that an exception reaches the user unchanged.
            return jax.numpy.asarray(call(*arrays))
        wanted = jax.ShapeDtypeStruct(shape, np.float64)
        return jax.pure_callback(call, wanted, *arrays, vmap_method="sequential")

    @jax.custom_jvp
    def constant(point: Any) -> Any:
        return point

    @constant.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError("A differentiable solve has first derivatives only.")

    @jax.custom_jvp
    def solve(q: Any) -> Any:
        return outside(solution, shape, q)

    @solve.defjvp
    def tangent(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        q, x = constant((primals[0], solve(primals[0])))
        k = q.size

        def solved(_: Any, b: Any) -> Any:
            return b.at[k:].add(outside(forward, (x.size,), q, x, b[:k]))

        def transposed(_: Any, b: Any) -> Any:
            return b.at[:k].add(outside(reverse, (k,), q, x, b[k:]))

        # JAX can transpose and batch a linear solve, but not a callback. So dx = S dq is posed as
        # [[I, 0], [-S, I]] (dq, dx) = (dq, 0). Only a second derivative would use that matrix.
        b = jax.numpy.pad(tangents[0], (0, x.size))
        return x, jax.lax.custom_linear_solve(lambda v: v, b, solved, transposed)[k:].reshape(shape)

    return solve
