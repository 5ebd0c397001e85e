"""Sines and cosines that are computed once, however many kernels read them.

XLA takes them for cheap, and repeats them inside every kernel that needs their value, even for each
element of a broadcast. On a CPU each is a call to the C library, and the repeats can be a third of
a pass. So they become primitives of ours, which end in a division by one. XLA repeats no division.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .program import Bind


def computed_once(call: Bind) -> Bind:
    """The same operation, with our sine or cosine in place of JAX's."""
    ours = {lax.sin_p: _sin, lax.cos_p: _cos}.get(call.primitive)
    return call if ours is None or call.params.get("accuracy") else Bind(ours, {}, ())


def _wave(plain: Callable[[Array], Array]) -> Primitive:
    def divided(x: Array) -> Array:
        value = plain(x)
        return value if jnp.iscomplexobj(x) else value / (1 + 0 * value)

    primitive = Primitive(f"{plain.__name__}_once")
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(divided, multiple_results=False), "cpu")
    return primitive


_sin, _cos = _wave(lax.sin), _wave(lax.cos)
ad.defjvp(_sin, lambda dx, x: dx * _cos.bind(x))
ad.defjvp(_cos, lambda dx, x: -(dx * _sin.bind(x)))
