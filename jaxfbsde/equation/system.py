"""A system of equations, in the form that the default scheme takes.

That is the problem of its first component, with the whole driver beside it. Each function that has
a value for every component holds the component's number as its first leaf. So one program serves
them all, and `vmap` over that number moves the paths only once.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from ..runtime.arrays import xp
from .dynamics import State
from .functions import signature
from .problem import Problem, System, altered, argument, lowered
from .tracing.snapshot import Traced, composed

_VALUES = "g", "value", "flux", "pay"


class _Row(eqx.Module):
    """One entry of a vector, or of a function's value. A scalar serves every component."""

    number: ArrayLike
    given: Any

    def __call__(self, *args: Array) -> Scalar:
        values = jnp.asarray(self.given(*args) if callable(self.given) else self.given)
        return _entry(values, self.number) if values.ndim else values


class _Alone(eqx.Module):
    """One component's f, while the others keep the value of g at x0. The plan looks at this."""

    number: ArrayLike
    system: System
    x0: State

    def __call__(self, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
        others = self.system.g(self.x0).astype(x.dtype)
        is_own = jnp.arange(len(others), dtype=jnp.int32) == self.number
        y, z = jnp.where(is_own, y, others), jnp.where(is_own[:, None], z[None], 0.0)
        return _entry(self.system.f(t, x, y, z), self.number)


class _Alike(eqx.Module):
    """The term of the jumps, if all components rose alike. The plan looks at this too."""

    term: Traced

    def __call__(self, t: Scalar, x: State, rise: Scalar) -> Float[Array, " m"]:
        return self.term(t, x, jnp.full(self.term.shapes[2].shape, rise))


def as_component(stated: Problem) -> Problem:
    """The system, lowered."""
    problem, first = lowered(stated), np.zeros((), np.int32)
    assert isinstance(problem.f, Traced) and isinstance(problem.g, Traced)
    system = System(problem.f, problem.g, getattr(problem.jumps, "term", None))
    names = [name for name in _VALUES if argument(problem, name) is not None]
    modules: dict[str, Any] = {name: _Row(first, argument(problem, name)) for name in names}
    modules["f"] = _Alone(first, system, lax.stop_gradient(problem.x0))
    if system.term is not None:
        modules["term"] = _Row(first, _Alike(system.term))
    rows = [
        composed(name, module, signature(name, problem.x0, problem.q).shapes)
        for name, module in modules.items()
    ]
    problem = eqx.tree_at(lambda p: [argument(p, name) for name in modules], problem, rows)
    return altered(problem, system=system, equations=None)


def component(problem: Problem, number: ArrayLike) -> Problem:
    """The problem of the component that has this number."""

    def numbered(name: str, owner: Any) -> Any:
        if (fn := getattr(owner, name, None)) is None:
            return owner
        fn = altered(fn, numbers=[number, *fn.numbers[1:]])
        return altered(owner, **{name: fn})

    boundary = numbered("value", numbered("flux", problem.boundary))
    problem = numbered("f", numbered("g", problem))
    events, jumps = numbered("pay", problem.events), numbered("term", problem.jumps)
    return altered(problem, boundary=boundary, events=events, jumps=jumps)


def component_numbers(problem: Problem) -> Array:
    """0, 1, … for a system."""
    assert problem.system is not None
    return xp.arange(problem.system.size, dtype=np.int32)


def drivers(problem: Problem, t: Scalar, x: State, y: Array, z: Array) -> Float[Array, " m"]:
    """The whole f, in the working precision."""
    assert problem.system is not None
    return problem.system.f(t, x, y, z).astype(x.dtype)


def _entry(values: Array, number: ArrayLike) -> Scalar:
    return lax.dynamic_index_in_dim(values, number, keepdims=False)
