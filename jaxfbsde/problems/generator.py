"""Random problems with exact answers, for testing the error bar on what it has never seen.

Let v solve an equation with the driver −λ|z|²/2 + b·z (Cole–Hopf) or −r·v + b·z (linear), under a
correlated Ornstein–Uhlenbeck diffusion. Its terminal value is a sum of ridge functions along random
directions that are independent at T, so v(0, x0) is a sum of one-dimensional integrals. The problem
is posed for u = sinh(αv)/α, which makes its driver nonlinear in y and z together.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import count
from .entry import Entry, Reference
from .families import FAMILIES

# The dimensions on offer, and whether each has a drift that depends on x. Problems of one dimension
# share a compiled solver.
DIMENSIONS = {1: False, 2: True, 3: False, 8: True, 20: False, 60: False}


def _profiles(s: Any, xp: Any) -> list[Any]:
    """A wave, a kink, a bowl, a front and a jump."""
    return [jnp.cos(s), jnp.maximum(s, 0), s**2 / 4, jnp.tanh(2 * s), jnp.where(s > 0, 1.0, 0.0)]


def random_problem(seed: int, d: int | None = None, *, family: str | None = None) -> Entry:
    """The problem of this seed. Its dimension is random too, unless given.

    With `family` it comes from that one of `FAMILIES`, and with "any" from each of them in turn.
    """
    random = np.random.RandomState(count("seed", seed, 0))
    if family is not None:
        name = list(FAMILIES)[seed % len(FAMILIES)] if family == "any" else family
        if name not in FAMILIES:
            raise ValueError(
                f"family must be any, or one of {', '.join(FAMILIES)}; got {family!r}."
            )
        return FAMILIES[name](d, seed)
    drawn = int(random.choice(list(DIMENSIONS)))
    d = drawn if d is None else count("d", d, 1)
    T, x0 = random.uniform(0.3, 1.5), random.standard_normal(d)
    rotation, _ = np.linalg.qr(random.standard_normal((d, d)))
    common = random.uniform(0, 1) * np.outer(np.ones(d), random.standard_normal(d)) / d**0.5
    sigma = random.uniform(0.3, 1.5) * (rotation * random.uniform(0.5, 1.5, d) + common)
    drift, b = random.standard_normal((2, d)) / d**0.5 * random.uniform(0, 1.5, (2, 1))
    reverts = DIMENSIONS.get(d, False)
    kappa = random.uniform(0.1, 2) * reverts
    lam, rate = (
        (random.uniform(0.1, 2), 0.0) if random.rand() < 0.7 else (0.0, random.uniform(-1, 2))
    )
    alpha = random.choice([1e-3, random.uniform(0.2, 0.7)])

    # Under the drift that b adds, X_T is Gaussian with this mean, and the covariance spread²·σσᵀ.
    leap = -np.expm1(-kappa * T) / kappa if reverts else T
    spread = (-np.expm1(-2 * kappa * T) / (2 * kappa) if reverts else T) ** 0.5
    mean = np.exp(-kappa * T) * x0 + leap * (drift + sigma @ b)
    terms = int(random.choice([1, min(2, d), min(4, d), d]))
    axes, _ = np.linalg.qr(random.standard_normal((d, d)))
    widths, offsets = random.uniform(0.5, 1.5, d), random.standard_normal(d)
    ridges = np.linalg.solve(sigma.T, axes) * widths / spread
    kinds = random.choice(5, d, p=[0.3, 0.25, 0.2, 0.2, 0.05])
    signs = np.where(kinds == 2, 1, random.choice([-1, 1], d))
    heights = signs * random.uniform(0.5, 1.5, d) * (np.arange(d) < terms) / terms**0.5
    heights[kinds == 2] /= terms**0.5  # bowls add up rather than cancel
    weights, shifts = np.eye(5)[kinds].T * heights, offsets - mean @ ridges

    def g(x: Array) -> Scalar:
        profiles = _profiles(x @ jnp.asarray(ridges) + shifts, jnp)
        v = 1 + jnp.sum(sum(w * profile for w, profile in zip(weights, profiles, strict=True)))
        return jnp.sinh(alpha * v) / alpha

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        slope = jnp.sqrt(1 + (alpha * y) ** 2)
        bend = lam / slope + alpha**2 * y / slope**2
        return jnp.sum(z * (b - bend / 2 * z)) - rate * slope * jnp.arcsinh(alpha * y) / alpha

    def reference() -> Reference:
        xi = np.linspace(-10, 10, 400_001)
        density, v = np.exp(-(xi**2) / 2), 1.0
        for j in range(terms):
            term = heights[j] * _profiles(widths[j] * xi + offsets[j], np)[kinds[j]]
            average = density @ (np.exp(-lam * term) if lam else term) / density.sum()
            v += -np.log(average) / lam if lam else average
        value = np.sinh(alpha * v * np.exp(-rate * T)) / alpha
        return Reference(
            float(value), 2e-5 * np.any(kinds[:terms] == 4), "Cole–Hopf or linear theory"
        )

    mu = (lambda t, x: drift - kappa * x) if reverts else drift
    return Entry(Problem(f, g, x0, T, mu, sigma), reference)
