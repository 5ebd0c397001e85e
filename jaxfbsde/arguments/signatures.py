"""The user's functions: their arguments, and errors that say which one failed and what to do."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..runtime.refusal import UNTRANSFORMABLE, NoDerivative
from ..tracing.program import floats
from ..tracing.snapshot import Shapes, Snapshot, Traced, snapshot, trace
from .keys import WORDS, Keyed

ARGUMENTS = {
    "f": ("t", "x", "y", "z"),
    "g": ("x",),
    "mu": ("t", "x"),
    "sigma": ("t", "x"),
    "step": ("t", "x", "dt", "dw"),
    "obstacle": ("t", "x"),
    "features": ("t", "x"),
    "inside": ("x",),
    **dict.fromkeys(("value", "flux", "pay", "ends", "move", "rate"), ("t", "x")),
    "discount": ("t", "x"),
    "land": ("key", "t", "x"),
    "term": ("t", "x", "U"),
}


class Signature(NamedTuple):
    """The name of a user's function, and the names and shapes of its arguments."""

    name: str
    arguments: tuple[str, ...]
    shapes: Shapes

    def held(self, fn: Any) -> Snapshot:
        """The function as it is now."""
        with _explained(self, fn):
            return snapshot(self.name, fn, self.shapes)

    def traced(self, fn: Any) -> Traced:
        """The function as the solver takes it."""
        with _explained(self, fn):
            return trace(self.name, fn, self.shapes)


def signature(name: str, x0: Array, q: int, equations: int | None = None) -> Signature:
    """That of a problem's function. In a system, y, z and U have a row for each equation."""
    names, rows = ARGUMENTS[name], () if equations is None else (equations,)
    shapes = (
        shape.update(shape=rows + shape.shape) if argument in ("y", "z", "U") else shape
        for argument, shape in zip(names, specimens(x0, q, *names), strict=True)
    )
    return Signature(name, names, tuple(shapes))


def specimens(x0: Array, q: int, *names: str) -> Shapes:
    """The shapes of the named arguments of a user's function."""
    shapes = {"x": x0.shape[-1:], "z": (q,), "dw": (q,), "key": (WORDS,)}
    return tuple(
        jax.ShapeDtypeStruct(shapes.get(name, ()), jnp.uint32 if name == "key" else x0.dtype)
        for name in names
    )


def held(name: str, fn: Any, x0: Array, q: int) -> Snapshot:
    """One of the user's functions, as it is now."""
    return signature(name, x0, q).held(fn)


def traced(name: str, fn: Any, x0: Array, q: int) -> Traced:
    """One of the user's functions, as the solver takes it."""
    return signature(name, x0, q).traced(fn)


def check_transformable(
    name: str, fn: Traced, slopes: tuple[str, ...] = (), arguments: tuple[str, ...] | None = None
) -> None:
    """Raise unless JAX can map `fn` over particles, and differentiate it in the named arguments."""
    chosen = tuple(map((arguments or ARGUMENTS[name]).index, slopes))

    def total(*args: Array) -> Array:
        results = floats(jax.tree.leaves(fn(*args)))
        return sum((jnp.sum(r).astype(args[-1].dtype) for r in results), 0 * jnp.sum(args[-1]))

    points = [jax.ShapeDtypeStruct((2, *shape.shape), shape.dtype) for shape in fn.shapes]
    try:
        jax.eval_shape(jax.vmap(jax.grad(total, chosen) if chosen else total), *points)
    except UNTRANSFORMABLE as error:
        need = f"be differentiable in {' and '.join(slopes)} by jax.grad, and " * bool(slopes)
        remedy = "" if isinstance(error, NoDerivative) else " Write that part with jax.numpy."
        raise TypeError(f"{name} must {need}work under jax.vmap. {error}{remedy}") from error


@contextlib.contextmanager
def _explained(expected: Signature, fn: Any) -> Iterator[None]:
    name, arguments, shapes = expected
    call = f"{name}({', '.join(arguments)})"
    fn = fn.fn if isinstance(fn, Keyed) else fn
    if not callable(fn):
        raise TypeError(f"{name} must be a function {call}; got {fn!r:.80}.")
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a value with a Python `if`, `and`, `max` or `min`, which JAX "
            "cannot trace. Use jnp.where, jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes its arguments, or a traced parameter, to NumPy, `math` or `float`, "
            "which JAX cannot trace. Write it with jax.numpy."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if not _accepts(fn, len(shapes)):
            raise TypeError(
                f"{name} must take {len(shapes)} argument(s), as in {call}; "
                f"it takes {inspect.signature(fn)}."
            ) from None
        given = ", ".join(f"{n} {s.shape}" for n, s in zip(arguments, shapes, strict=True))
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call} failed on one point, with the shapes {given}: {error}") from error


def _accepts(fn: Callable, arguments: int) -> bool:
    try:
        inspect.signature(fn).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # a builtin without a signature
        pass
    return True
