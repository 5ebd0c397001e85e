"""Problems with jumps: a linear one, and two whose equation is nonlinear in the jump of u."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..dynamics.jumps import Jumps
from ..equation.problem import Problem
from ..inputs import positive
from ..markets.merton import Merton
from .entry import Entry, Reference, point, recorded
from .reductions import chi_square_log_mean


def _poisson(mean: float) -> list[tuple[int, float]]:
    counts = range(int(mean + 12 * mean**0.5 + 12))
    return [(n, math.exp(-mean) * mean**n / math.factorial(n)) for n in counts]


def merton_put(d: int = 1, T: float = 0.25, x0: float = 100.0, intensity: float = 0.1) -> Entry:
    """A put on the worst of d independent assets, each of which may crash (Merton, 1976)."""
    rate, volatility, mean, deviation = 0.05, 0.15, -0.9, 0.45
    problem = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=lambda x: jnp.maximum(100 - jnp.min(x), 0),
        x0=point(positive("x0", x0), d),
        T=T,
        forward=Merton(rate, volatility, intensity, mean, deviation),
    )

    def reference() -> Reference:
        """The integral over s < 100 of the chance that the worst asset ends under s."""
        from scipy.special import ndtr  # slow to import

        s = 100 * (np.arange(200_000) + 0.5) / 200_000
        growth = rate - intensity * math.expm1(mean + deviation**2 / 2) - volatility**2 / 2
        above = np.zeros_like(s)
        for n, chance in _poisson(intensity * T):
            width = math.sqrt(volatility**2 * T + n * deviation**2)
            above += chance * ndtr((np.log(x0 / s) + growth * T + n * mean) / width)
        value = math.exp(-rate * T) * 100 * np.mean(1 - above**d)
        return Reference(float(value), 1e-7, "quadrature")

    return Entry(problem, reference)


def jump_entropic(d: int = 20, T: float = 1.0, rate: float = 2.0) -> Entry:
    """The entropic risk of ln(1 + |x|²), under noise and normal jumps: u = −½ ln E exp(−2g)."""
    problem = Problem(
        f=lambda t, x, y, z: -z @ z,
        g=lambda x: jnp.log1p(x @ x),
        x0=point(0.0, d),
        T=T,
        jumps=Jumps(
            rate,
            land=lambda key, t, x: x + jax.random.normal(key, x.shape, x.dtype),
            term=lambda t, x, U: -jnp.expm1(-2 * U) / 2 - U,
        ),
    )

    def reference() -> Reference:
        def mean_after(n: int) -> float:
            return math.exp(chi_square_log_mean(lambda s: -2 * np.log1p((T + n) * s), d))

        total = sum(chance * mean_after(n) for n, chance in _poisson(rate * T))
        return Reference(-math.log(total) / 2, 1e-9, "quadrature")

    return Entry(problem, reference)


def jump_rate(d: int = 10) -> Entry:
    """Two jumps along the diagonal, each at a rate that is chosen in [1, 3] to raise sin(e·x)."""
    e = point(d**-0.5 if d > 0 else 0.0, d)

    def land(key: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
        length = jnp.where(jax.random.bernoulli(key), math.pi / 2, -math.pi / 4)
        return x + length.astype(x.dtype) * e.astype(x.dtype)

    problem = Problem(
        f=lambda t, x, y, z: 0.0,
        g=lambda x: jnp.sin(e.astype(x.dtype) @ x),
        x0=e,
        T=1.0,
        sigma=0.5,
        jumps=Jumps(2.0, land, term=lambda t, x, U: 2 * jnp.maximum(U, 0)),
    )
    return Entry(problem, recorded(True, 0.521314, "the equation along the diagonal"))
