"""A search for modes that no path from x0 would find.

Without its noise, the problem is one of steering. A steady drift a is locally best if a = ∂f/∂z, at
the z that a change of a brings about. That fixed point is sought from a cloud like the plain paths,
and from far wider ones. An optimum that only the wide ones reach, and that can compete, is hidden.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import Noise, State
from ..equation.linearised import linearise
from ..equation.problem import Problem
from ..equation.slopes import with_gradient
from ..equation.system import drivers, payoffs
from ..equation.traits import has_exact_paths
from ..noise import Seed, Stream, noises
from ..scaling import finite, inverse

_PLAIN = 16
_WIDTHS = np.append(np.ones(_PLAIN), np.geomspace(2, 10, 48))  # of the starts, in those of W_T
_STEPS, _ITERATIONS = 4, 32
_SAME, _APART = 1.0, 4.0  # distances between two optima, in deviations of W_T
_MARGIN = 6.0  # e-folds of weight by which an optimum may trail, since its width is not known
_MOST_SEEN = 10  # with more optima among the plain starts, a new one is only another of that kind


class _Optimum(NamedTuple):
    drift: Noise
    value: Scalar  # of following it, or NaN if the search did not settle
    bend: Float[Array, "2"]  # zᵀ(Hess f)z and |z|², whose ratio is −λ for f = −λ|z|²/2


def hidden_routes(problem: Problem, seed: Seed, stiffness: Scalar) -> Float[Array, "starts q"]:
    """Drifts to all the optima that can compete, in equal shares; or zeros if none is hidden."""
    root, count = jnp.sqrt(problem.T), len(_WIDTHS)
    xi = noises(seed, Stream.DETOURS, jnp.arange(count), 3, problem.driving, root.dtype)
    starts = _WIDTHS.astype(root.dtype)[:, None] * xi / root
    rate = 1 / (1 + problem.T * stiffness)
    drifts, values, bends = jax.vmap(lambda a: _descend(problem, a, rate))(starts)

    settled, is_plain = jnp.isfinite(values), np.arange(count) < _PLAIN
    drifts = jnp.where(settled[:, None], drifts, 0.0)
    bend, length = jnp.sum(finite(bends), axis=0, where=settled[:, None])
    logs = jnp.where(settled, bend * inverse(length) * values, -jnp.inf)
    competes = settled & (logs >= jnp.max(logs) - _MARGIN)
    products = problem.T * drifts @ drifts.T
    squares = jnp.diag(products)[:, None] + jnp.diag(products)[None] - 2 * products

    def shares(among: Bool[Array, " starts"]) -> Array:
        """Those of one optimum add up to 1."""
        alike = jnp.sum((squares < _SAME**2) & among[None], axis=1, dtype=root.dtype)
        return jnp.where(among, inverse(alike), 0.0)

    seen = settled & is_plain
    is_hidden = competes & jnp.all(squares > _APART**2, axis=1, where=seen[None])
    is_needed = jnp.any(is_hidden) & jnp.any(seen) & (jnp.sum(shares(seen)) <= _MOST_SEEN)
    ladder = jnp.cumsum(shares(competes))
    marks = ladder[-1] * (np.arange(count, dtype=root.dtype) + 0.5) / count
    return jnp.where(is_needed, drifts[jnp.sum(ladder[None] < marks[:, None], axis=1)], 0.0)


def _descend(problem: Problem, start: Noise, rate: Scalar) -> _Optimum:
    """A damped iteration, whose rate is halved whenever it turns back."""
    T = problem.T

    def step(_: int, state: tuple) -> tuple:
        found, last, rate = state
        drift = found.drift + rate * last
        y, slope = with_gradient(lambda a: _earned(problem, a), drift)
        z, x = slope / T, problem.advance(0 * T, problem.x0, T / 2, drift * T / 2)
        f, flat = (linearise(problem, T / 2, x, y[None], at[None]) for at in (z, 0 * z))
        value = y + T * (f.f[0] - flat.f[0] - z @ f.theta)
        bend = jnp.stack([f.theta - flat.theta, z]) @ z
        change = f.theta - drift
        rate = jnp.where(change @ last < 0, rate / 2, jnp.minimum(1.2 * rate, 1))
        return _Optimum(drift, value, bend), change, rate

    state = _Optimum(start, 0 * T, jnp.zeros(2, T.dtype)), jnp.zeros_like(start), rate
    found, change, _ = lax.fori_loop(0, _ITERATIONS, step, state)
    return found._replace(value=jnp.where(T * change @ change < _SAME**2, found.value, jnp.nan))


def _earned(problem: Problem, drift: Noise) -> Scalar:
    """g and the running source, along the path that takes this drift and no noise."""
    steps = 1 if has_exact_paths(problem) else _STEPS
    dt, zero = problem.T / steps, jnp.zeros_like(problem.T)

    def step(x: State, k: Scalar) -> tuple[State, Scalar]:
        x_next = problem.advance(k * dt, x, dt, drift * dt)
        return x_next, drivers(problem, (k + 0.5) * dt, (x + x_next) / 2, zero, 0 * drift)

    end, sources = lax.scan(step, problem.x0, jnp.arange(steps, dtype=dt.dtype))
    return payoffs(problem, end)[0] + dt * jnp.sum(sources)
