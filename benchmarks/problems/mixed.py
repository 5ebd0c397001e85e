"""Problems with two or more of walls, dates, jumps and exercise, and an answer by another route."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import expm
from scipy.special import ndtr

import jaxfbsde as fb
from jaxfbsde.problems import Entry, Reference

from .grids import differences, extrapolated, march


def ruin_with_coupons(d: int = 100, start: float = 0.8) -> Entry:
    """A reserve s = e·x with claims, a wall at 0, quarterly payments and a costly surplus.

    All d coordinates diffuse and jump. u depends on s alone, so a fine grid in s gives the answer.
    """
    e, dates = np.full(d, d**-0.5, np.float32), [0.25, 0.5, 0.75]

    def land(key: Array, t: Array, x: Array) -> Array:
        return x + 0.4 * jax.random.normal(key, x.shape, x.dtype) - 0.3 * e

    problem = fb.Problem(
        lambda t, x, y, z: -0.2 * y**2,
        lambda x: jnp.tanh(e @ x),
        start * e,
        1.0,
        mu=0.5 * e,
        sigma=0.6,
        boundary=fb.Absorbing(lambda x: e @ x, lambda t, x: -0.2 * (1 - t)),
        events=fb.Events(
            dates, pay=lambda t, x: 0.1 * (e @ x), move=lambda t, x: x - 0.1 * (e @ x) * e
        ),
        jumps=fb.Jumps(1.5, land),
    )

    def on_grid(n: int) -> float:
        s, h = np.linspace(0, 8, n + 1, retstep=True)
        edges = np.r_[0, (s[1:] + s[:-1]) / 2, np.inf]
        below = ndtr((edges - s[:, None] + 0.3) / 0.4)
        landings, ruined = np.diff(below), below[:, 0]

        def rate(t: float, u: np.ndarray) -> np.ndarray:
            u = np.r_[-0.2 * (1 - t), u[1:]]
            slope, bend = differences(u, h, u[-2])
            return 0.18 * bend + 0.5 * slope - 0.2 * u**2 + 1.5 * (landings @ u + ruined * u[0] - u)

        u = np.tanh(s)
        for end in (1, 0.75, 0.5, 0.25):
            u = march(rate, u, end, 0.25, 1.5 * h * h)
            u[0] = -0.2 * (1.25 - end)
            u = 0.1 * s + np.interp(0.9 * s, s, u) if end > 0.25 else u
        return float(np.interp(start, s, u))

    return Entry(problem, lambda: extrapolated(on_grid, 200))


def entropic_box(d: int = 6) -> Entry:
    """Reflecting walls, mirrored jumps with an entropic term, and a steered drift.

    w = exp(−u) solves the linear equation, whose modes on the box are products of cosines.
    """
    rate, width, x0 = 3.0, 0.25, np.linspace(0.0, 0.4, d)
    problem = fb.Problem(
        lambda t, x, y, z: -z @ z / 2,
        lambda x: -jnp.sum(jnp.log1p(0.5 * jnp.cos(math.pi * x))),
        x0,
        0.5,
        sigma=0.4,
        boundary=fb.Reflecting(lambda x: jnp.concatenate([x, 1 - x])),
        jumps=fb.Jumps(
            rate,
            lambda key, t, x: x + width * jax.random.normal(key, x.shape, x.dtype),
            lambda t, x, U: -jnp.expm1(-U) - U,
        ),
    )
    total = 0.0
    for n in range(40):
        decay = math.exp(-(math.pi**2) * (0.16 * 0.5 + n * width**2) / 2)
        chance = math.exp(-rate / 2) * (rate / 2) ** n / math.factorial(n)
        total += chance * np.prod(1 + 0.5 * decay * np.cos(math.pi * x0))
    return Entry(problem, lambda: Reference(-math.log(total), 0.0, "closed form"))


def knock_out_bermudan() -> Entry:
    """A Bermudan put under Merton's model, with an upper barrier, a rebate and a dividend."""
    dates, mean, deviation = [0.25, 0.5, 0.75], -0.1, 0.2
    problem = fb.Problem(
        fb.drivers.discounting(0.06),
        lambda x: jnp.maximum(100 - x[0], 0),
        100.0,
        1.0,
        forward=fb.Merton(0.06, 0.2, 0.8, mean, deviation),
        obstacle=lambda t, x: jnp.maximum(100 - x[0], 0),
        exercise_times=dates,
        boundary=fb.Absorbing(lambda x: 125 - x[0], 1.0),
        events=fb.Events([0.5], move=lambda t, x: 0.97 * x),
    )

    def on_grid(n: int) -> float:
        s, h = np.linspace(math.log(125) - 3, math.log(125), n + 1, retstep=True)
        edges = np.r_[-np.inf, (s[1:] + s[:-1]) / 2, np.inf]
        drift = 0.06 - 0.02 - 0.8 * math.expm1(mean + deviation**2 / 2)
        up, down = np.eye(n + 1, k=1), np.eye(n + 1, k=-1)
        down[0, 0] = 1
        L = 0.02 * (up + down - 2 * np.eye(n + 1)) / h**2 + drift * (up - down) / (2 * h)
        L += 0.8 * np.diff(ndtr((edges - s[:, None] - mean) / deviation)) - 0.86 * np.eye(n + 1)
        L[-1] = 0
        quarter, payoff = expm(L / 4), np.maximum(100 - np.exp(s), 0)
        u = payoff.copy()
        for date in (0.75, 0.5, 0.25, 0):
            u = quarter @ np.r_[u[:-1], 1.0]
            u = np.interp(s + math.log(0.97), s, u) if date == 0.5 else u
            u = np.maximum(u, payoff) if date else u
        return float(np.interp(math.log(100), s, u))

    return Entry(problem, lambda: extrapolated(on_grid, 600))


def american_knock_out() -> Entry:
    """An American put that is knocked out at 85, so that the holder stops just above that."""
    problem = fb.Problem(
        fb.drivers.discounting(0.03),
        lambda x: jnp.maximum(100 - x[0], 0),
        100.0,
        0.5,
        forward=fb.GeometricBrownian(0.03, 0.35),
        obstacle=lambda t, x: jnp.maximum(100 - x[0], 0),
        boundary=fb.Absorbing(lambda x: x[0] - 85),
    )

    def on_grid(n: int) -> float:
        h = math.log(100 / 85) / n
        s = math.log(85) + h * np.arange(12 * n)
        u = payoff = np.maximum(100 - np.exp(s), 0)
        steps = math.ceil(0.5 / (3 * h * h))
        for _ in range(steps):
            slope, bend = differences(u, h, 0.0)
            u = u + 0.5 / steps * (0.06125 * bend - 0.03125 * slope - 0.03 * u)
            u = np.maximum(np.r_[0, u[1:]], payoff)
        return float(u[n])

    return Entry(problem, lambda: extrapolated(on_grid, 30))


def heated_shell(d: int = 20) -> Entry:
    """A manufactured u in an ellipsoid with a flux, under a stiff drift and a rate that varies.

    σ varies too, f is nonlinear in y and z, and the jumps pull toward the centre.
    """
    axes, w = np.linspace(1, 2, d, dtype=np.float32), np.full(d, d**-0.5, np.float32)

    def u(t: Array, x: Array) -> Array:
        return 1 + jnp.sin(w @ x + t) / 2 + (1 - t / 2) * x @ x / d

    def sigma(t: Array, x: Array) -> Array:
        return 0.8 + 0.2 * jnp.cos(x)

    def rate(t: Array, x: Array) -> Array:
        return 1 + t + x @ x / d

    def h(y: Array, z: Array) -> Array:
        return -(y**2) / 4 + z @ z

    def f(t: Array, x: Array, y: Array, z: Array) -> Array:
        u_t, gradient = jax.grad(u, (0, 1))(t, x)
        bends = -jnp.sin(w @ x + t) / 2 * w**2 + (2 - t) / d
        rises = u(t, x / 2) + u(t, 0.9 * x) - 2 * u(t, x)
        source = u_t + sigma(t, x) ** 2 @ bends / 2 - x**3 @ gradient / 4 + rate(t, x) * rises / 2
        return h(y, z) - h(u(t, x), sigma(t, x) * gradient) - source

    def flux(t: Array, x: Array) -> Array:
        return jax.grad(u, 1)(t, x) @ (x / axes**2) / jnp.linalg.norm(x / axes**2)

    problem = fb.Problem(
        f,
        lambda x: u(1.0, x),
        0.3 * np.ones(d),
        1.0,
        lambda t, x: -(x**3) / 4,
        sigma,
        boundary=fb.Reflecting(lambda x: 3 - jnp.sum((x / axes) ** 2), flux),
        jumps=fb.Jumps(
            rate, lambda key, t, x: jnp.where(jax.random.bernoulli(key), x / 2, 0.9 * x)
        ),
    )
    return Entry(problem, lambda: Reference(float(u(0.0, problem.x0)), 1e-6, "manufactured"))


def watched_corridor(d: int = 8) -> Entry:
    """Ornstein–Uhlenbeck coordinates between walls, checked on dates and struck by a default.

    The chance of lasting is a product of one-dimensional ones, and the default is a jump outside.
    """
    dates, x0 = [0.0, 0.3, 0.7, 1.0], np.linspace(-0.2, 0.4, d)
    problem = fb.Problem(
        lambda t, x, y, z: -0.1 * y,
        lambda x: 1.0 + 0 * x[0],
        x0,
        1.0,
        forward=fb.OrnsteinUhlenbeck(1.5, 0.0, 0.6),
        boundary=fb.Absorbing(lambda x: 1 - x**2),
        events=fb.Events(dates, ends=lambda t, x: jnp.max(x) > 0.7, move=lambda t, x: 0.9 * x),
        jumps=fb.Jumps(lambda t, x: 0.4 * t, lambda key, t, x: x + 5),
    )

    def on_grid(n: int) -> float:
        s, h = np.linspace(-1, 1, n + 1, retstep=True)
        up, down = np.eye(n + 1, k=1), np.eye(n + 1, k=-1)
        L = 0.18 * (up + down - 2 * np.eye(n + 1)) / h**2 - 1.5 * s[:, None] * (up - down) / (2 * h)
        L[[0, -1]] = 0
        u, kept = np.ones(n + 1), np.clip((0.7 - s) / h + 0.5, 0, 1) * (s > -1)
        for length in np.diff(dates)[::-1]:
            u = expm(length * L) @ (kept * np.interp(0.9 * s, s, u))
        return float(np.prod(np.interp(0.9 * x0, s, u))) * math.exp(-0.3)

    return Entry(problem, lambda: extrapolated(on_grid, 400))


MIXED = {
    build.__name__: build
    for build in (
        ruin_with_coupons,
        entropic_box,
        knock_out_bermudan,
        american_knock_out,
        heated_shell,
        watched_corridor,
    )
}
