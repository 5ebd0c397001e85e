"""Control problems, stated by their dynamics and costs. In the first two the control moves σ."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.control.problem import ControlProblem
from ..inputs import count, positive
from ..markets.forward import LowRank
from .entry import Entry, Reference, geometric_mean, point, recorded
from .reductions import Lines, runge_kutta


def uncertain_volatility(d: int = 1) -> Entry:
    """The highest price of a call spread on a geometric mean, over volatilities in [0.1, 0.2]."""

    def sigma(t: Scalar, x: Array, a: Array) -> Array | LowRank:
        scale = a[0] * x
        return scale if d == 1 else LowRank(0.5**0.5 * scale, 0.5**0.5 * scale[:, None])

    problem = ControlProblem(
        running=lambda t, x, a: 0.0,
        g=lambda x: jnp.clip(geometric_mean(x) - 90, 0, 20),
        x0=point(100.0, d),
        T=1.0,
        sigma=sigma,
        controls=1,
        bounds=(0.1, 0.2),
        maximise=True,
    )
    values = {1: 11.20456, 10: 10.6014}
    return Entry(problem, recorded(d in values, values.get(d), "the equation in the mean alone"))


def portfolio(assets: int = 10, T: float = 1.0) -> Entry:
    """Investing for an exponential utility, in assets whose premiums revert to their mean."""
    n, T, mean, noise, rho = count("assets", assets, 1), positive("T", T), 0.3, 0.4, -0.7
    factors = noise * np.kron([rho, math.sqrt(1 - rho**2)], np.eye(n))
    problem = ControlProblem(
        running=lambda t, x, a: 0.0,
        g=lambda x: -jnp.exp(-x[0]),
        x0=np.append(0.0, np.full(n, mean)),
        T=T,
        mu=lambda t, x, a: jnp.append(a @ x[1:], mean - x[1:]),
        sigma=lambda t, x, a: jnp.vstack([jnp.pad(a, (0, n)), factors.astype(x.dtype)]),
        controls=n,
        maximise=True,
    )

    def rates(phi: np.ndarray) -> np.ndarray:
        """Of φ = Aλ²/2 + Bλ + C, in the time left."""
        (A, B, _), pull, unhedged = phi, 1 + rho * noise, (1 - rho**2) * noise**2
        return np.array(
            [
                1 - 2 * pull * A - unhedged * A**2,
                mean * A - pull * B - unhedged * A * B,
                mean * B + (noise**2 * A - unhedged * B**2) / 2,
            ]
        )

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (A, B, C), premiums = runge_kutta(rates, np.zeros(3), T - t, 200), x[:, 1:]
        u = -np.exp(-x[:, 0] - np.sum(A * premiums**2 / 2 + B * premiums + C, axis=1))
        return u, -u[:, None] * np.column_stack([np.ones(len(x)), A * premiums + B])

    def policy(t: float, x: np.ndarray) -> np.ndarray:
        gradient = solution(t, x)[1]
        return x[:, 1:] - rho * noise * gradient[:, 1:] / gradient[:, :1]

    def reference() -> Reference:
        value = solution(0.0, np.append(0.0, np.full(n, mean))[None])[0][0]
        return Reference(float(value), 1e-10, "Riccati equations")

    return Entry(problem, reference, solution, policy)


def bounded_drift(d: int = 10, T: float = 1.0, bound: float = 1.0) -> Entry:
    """A regulator whose every control is bounded."""
    T, bound = positive("T", T), positive("bound", bound)
    x0 = np.arange(1, count("d", d, 1) + 1) * 2 / d
    problem = ControlProblem(
        running=lambda t, x, a: x @ x + a @ a / 2,
        g=lambda x: x @ x,
        x0=x0,
        T=T,
        mu=lambda t, x, a: a,
        controls=d,
        bounds=(-bound, bound),
    )

    def gain(slope: np.ndarray) -> np.ndarray:
        a = np.clip(slope, -bound, bound)
        return a * slope - a * a / 2

    line = Lines(np.square, 3 + 6 * T**0.5, hamiltonian=gain, source=np.square)

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = line(T - t, x.reshape(-1, 1))
        return values.reshape(x.shape).sum(axis=1), slopes.reshape(x.shape)

    def reference() -> Reference:
        value = float(solution(0.0, x0[None])[0][0])
        return Reference(value, 1e-5 * value, "finite differences in each coordinate")

    return Entry(
        problem, reference, solution, lambda t, x: np.clip(-solution(t, x)[1], -bound, bound)
    )
