"""Systems and control problems from outside the catalogue, each with an independent answer."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxfbsde as fb
from jaxfbsde.problems import Entry, Reference

from .grids import march


def _extrapolated(on_grid: Callable, n: int) -> Callable[[], Reference]:
    def reference() -> Reference:
        rough, fine = on_grid(n), on_grid(2 * n)
        return Reference(fine + (fine - rough) / 3, np.max(abs(fine - rough)), "differences")

    return reference


def _line(
    rate: Callable,
    g: Callable,
    ends: tuple,
    x0: float,
    T: float,
    noise: float,
    dates: Sequence = (),
) -> Callable:
    """u(0, x0) for u_t + rate(s, u, u_s, u_ss) = 0. u keeps its terminal value at both ends.

    `dates` holds pairs of a time and a change of (s, u), the latest first.
    """

    def on_grid(n: int) -> np.ndarray:
        s, h = np.linspace(*ends, n + 1, retstep=True)

        def change(t: float, u: np.ndarray) -> np.ndarray:
            slope = np.gradient(u, h, axis=-1)
            found = rate(s, u, slope, (np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)) / h**2)
            found[..., [0, -1]] = 0
            return found

        u, t = g(s), T
        for date, act in (*dates, (0.0, lambda s, u: u)):
            u, t = act(s, march(change, u, t, t - date, 0.8 * h**2 / noise**2)), date
        return np.apply_along_axis(lambda row: np.interp(x0, s, row), -1, u)[()]

    return on_grid


def walled_reaction(d: int = 20) -> Entry:
    """Two reactants in a slab, whose walls hold each at a level of its own."""
    e, walls = np.full(d, d**-0.5, np.float32), np.array([0.2, 1.0], np.float32)

    def reaction(xp: Any, y: Any) -> Any:
        return xp.stack([1 - 2 * y[0] * y[1], y[0] ** 2 - y[1]])

    def g(xp: Any, s: Any) -> Any:
        return xp.stack([0.2 + (1 - s**2), 1 - (1 - s**2) * s])

    problem = fb.Problem(
        lambda t, x, y, z: reaction(jnp, y),
        lambda x: g(jnp, e @ x),
        0.2 * e,
        1.0,
        sigma=0.7,
        boundary=fb.Absorbing(lambda x: jnp.stack([1 - e @ x, 1 + e @ x]), walls),
        equations=2,
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        return 0.245 * bend + reaction(np, u)

    return Entry(problem, _extrapolated(_line(rate, lambda s: g(np, s), (-1, 1), 0.2, 1, 0.7), 100))


def ratings(d: int = 10, m: int = 4) -> Entry:
    """Coupons that depend on a rating and on a market with jumps. Ratings change fast."""
    e, dates = np.full(d, d**-0.5, np.float32), [0.25, 0.5, 0.75]
    rates = 8 * np.random.RandomState(1).uniform(size=(m, m)).astype(np.float32) ** 3
    Q = rates - np.diag(rates.sum(axis=1) + np.linspace(0.1, 1.5, m, dtype=np.float32))
    coupons = np.linspace(0.1, 0.4, m, dtype=np.float32)
    problem = fb.Problem(
        lambda t, x, y, z: Q @ y,
        lambda x: jnp.full(m, jnp.cos(e @ x)),
        np.zeros(d),
        1.0,
        events=fb.Events(dates, pay=lambda t, x: coupons * jnp.cos(e @ x)),
        jumps=fb.Jumps(1.5, lambda key, t, x: x + e * jax.random.normal(key, (), x.dtype)),
        equations=m,
    )
    A = Q.astype(float) + np.eye(m) * (-0.5 + 1.5 * np.expm1(-0.5))
    value = expm(A).sum(axis=1) + sum(expm(A * t) @ coupons for t in dates)
    return Entry(problem, lambda: Reference(value, 0.0, "matrix exponentials"))


def ring(m: int = 20, d: int = 10) -> Entry:
    """m waves, each driven by its neighbours' y and z, with a source that makes them exact."""
    random = np.random.RandomState(0)
    ways = (random.standard_normal((m, d)) / d**0.5).astype(np.float32)
    phases = random.uniform(0, 1, m).astype(np.float32)

    def u(t: Any, x: Any) -> Any:
        return 1 + jnp.sin(ways @ x + phases + t) / 2

    def coupling(y: Any, z: Any) -> Any:
        return jnp.roll(y, 1) - y * jnp.roll(y, -1) + jnp.sum(z * jnp.roll(z, 1, axis=0), axis=1)

    def f(t: Any, x: Any, y: Any, z: Any) -> Any:
        sine, cosine = jnp.sin(ways @ x + phases + t) / 2, jnp.cos(ways @ x + phases + t) / 2
        generator = cosine - np.sum(ways**2, axis=1) * sine / 2
        return coupling(y, z) - coupling(1 + sine, cosine[:, None] * ways) - generator

    problem = fb.Problem(f, lambda x: u(1.0, x), np.zeros(d), 1.0, equations=m)
    return Entry(problem, lambda: Reference(1 + np.sin(phases.astype(float)) / 2, 0.0, "exact"))


def chain(m: int, d: int = 10) -> fb.Problem:
    """m reactions, each of which relaxes toward the next. It is only timed."""
    Q, phases = np.roll(np.eye(m, dtype=np.float32), 1, 1), np.linspace(0, 1, m, dtype=np.float32)
    return fb.Problem(
        lambda t, x, y, z: Q @ y - y - y**3,
        lambda x: jnp.cos(jnp.sum(x) / d**0.5 + phases),
        np.zeros(d),
        1.0,
        equations=m,
    )


def coupled_jumps(d: int = 4) -> Entry:
    """Two waves with jumps, whose term is nonlinear in the rises of both."""
    e = np.full(d, d**-0.5, np.float32)

    def term(xp: Any, U: Any) -> Any:
        return xp.stack([0.6 * U[1] ** 2 - U[0] / 2, 0.8 * U[0] * U[1] + U[0] / 2])

    def g(xp: Any, s: Any) -> Any:
        return 1 + xp.stack([xp.cos(s), xp.sin(s)])

    def land(key: Any, t: Any, x: Any) -> Any:
        return x + e * jnp.where(jax.random.bernoulli(key), 1.0, -0.5)

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        rises = (np.stack([np.interp(s + jump, s, row) for row in u]) - u for jump in (1, -0.5))
        return bend / 8 + u[::-1] - u + sum(U + term(np, U) for U in rises)

    problem = fb.Problem(
        lambda t, x, y, z: y[::-1] - y,
        lambda x: g(jnp, e @ x),
        np.zeros(d),
        1.0,
        sigma=0.5,
        jumps=fb.Jumps(2.0, land, lambda t, x, U: term(jnp, U)),
        equations=2,
    )
    return Entry(problem, _extrapolated(_line(rate, lambda s: g(np, s), (-10, 10), 0, 1, 0.5), 400))


def _riccati(
    A: np.ndarray,
    B: np.ndarray,
    R: np.ndarray,
    noise: np.ndarray,
    slopes: Any,
    x0: np.ndarray,
    T: float = 1.0,
) -> Callable[[], Reference]:
    """For the cost |x|² + aᵀRa, and |x|² at T, where σ = noise + diag(slopes·a)."""
    d, variance = len(A), noise @ noise.T

    def rate(_: float, state: np.ndarray) -> np.ndarray:
        P, p = state[: d * d].reshape(d, d), state[d * d : -1]  # u = xᵀPx + 2pᵀx + c
        S, pull, push = R, B.T @ P, B.T @ p
        if slopes is not None:
            S, push = R + np.diag(slopes**2 * np.diag(P)), push + slopes * np.diag(P @ noise)
        K, k = np.linalg.solve(S, pull), np.linalg.solve(S, push)
        parts = np.eye(d) + A.T @ P + P @ A - pull.T @ K, A.T @ p - pull.T @ k
        return np.r_[parts[0].ravel(), parts[1], np.sum(variance * P) - push @ k]

    def reference() -> Reference:
        end = solve_ivp(rate, (0, T), np.r_[np.eye(d).ravel(), np.zeros(d + 1)], rtol=1e-9).y[:, -1]
        value = x0 @ end[: d * d].reshape(d, d) @ x0 + 2 * end[d * d : -1] @ x0 + end[-1]
        return Reference(value, 1e-6 * value, "Riccati equations")

    return reference


def _plant(d: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.RandomState(2)
    A, x0 = random.standard_normal((d, d)) / (2 * d**0.5), random.standard_normal(d)
    return A.astype(np.float32), x0.astype(np.float32)


def noisy_regulator(d: int = 50) -> Entry:
    """A coupled regulator, in which each control adds noise to the coordinate that it pushes."""
    (A, x0), slopes = _plant(d), np.linspace(0.2, 0.8, d, dtype=np.float32)
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a @ a,
        lambda x: x @ x,
        x0,
        1.0,
        mu=lambda t, x, a: A @ x + a,
        sigma=lambda t, x, a: 0.5 + slopes * a,
        controls=d,
    )
    return Entry(problem, _riccati(A, np.eye(d), np.eye(d), 0.5 * np.eye(d), slopes, x0))


def regulator(d: int = 100, by_hand: bool = False) -> Entry:
    """A regulator with full matrices, stated directly or by its minimised Hamiltonian."""
    (A, x0), random = _plant(d), np.random.RandomState(3)
    B = (np.eye(d) + random.standard_normal((d, d)) / (3 * d**0.5)).astype(np.float32)
    R = (np.eye(d) + 0.5 / d).astype(np.float32)
    S, g = (B @ np.linalg.solve(R, B.T)).astype(np.float32), lambda x: x @ x
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a @ R @ a, g, x0, 1.0, lambda t, x, a: A @ x + B @ a, controls=d
    )
    if by_hand:
        problem = fb.Problem(
            lambda t, x, y, z: x @ x - z @ S @ z / 4, g, x0, 1.0, lambda t, x: A @ x
        )
    return Entry(problem, _riccati(A, B, R, np.eye(d), None, x0))


def carts(n: int = 5) -> Entry:
    """A chain of carts on springs. Forces and noise reach only their speeds."""
    springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    A = np.block([[0 * springs, np.eye(n)], [springs, 0 * springs]]).astype(np.float32)
    B, x0 = np.eye(2 * n, n, -n, np.float32), np.r_[np.linspace(-1, 1, n), np.zeros(n)]
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a @ a,
        lambda x: x @ x,
        x0,
        1.0,
        mu=lambda t, x, a: A @ x + B @ a,
        sigma=0.5 * B,
        controls=n,
    )
    return Entry(problem, _riccati(A, B, np.eye(n), 0.5 * B, None, x0))


def investor(gamma: float = 0.5) -> Entry:
    """Merton's investor, with three stocks and a power utility of spending and of final wealth."""
    premium, r, discount = np.array([0.03, 0.04, 0.05], np.float32), 0.02, 0.1
    root = np.linalg.cholesky(0.09 * (0.7 * np.eye(3) + 0.3)).astype(np.float32)
    problem = fb.ControlProblem(
        lambda t, x, a: (a[3] * x[0]) ** gamma / gamma,
        lambda x: x[0] ** gamma / gamma,
        1.0,
        1.0,
        mu=lambda t, x, a: x * (r + a[:3] @ premium - a[3]),
        sigma=lambda t, x, a: x[:, None] * (a[:3] @ root)[None],
        controls=4,
        bounds=([-np.inf] * 3 + [0.0], None),
        discount=discount,
        maximise=True,
    )
    sharpe = np.sum(np.linalg.solve(root, premium) ** 2, dtype=float)
    nu = (discount - gamma * (r + sharpe / (2 * (1 - gamma)))) / (1 - gamma)
    value = (np.exp(-nu) - np.expm1(-nu) / nu) ** (1 - gamma) / gamma
    return Entry(problem, lambda: Reference(value, 0.0, "closed form"))


def fuel(d: int = 10) -> Entry:
    """Bounded thrusters that pay for |a|, and so are either off or on."""
    problem = fb.ControlProblem(
        lambda t, x, a: jnp.sum(jnp.abs(a)),
        lambda x: x @ x,
        np.full(d, 0.8),
        1.0,
        mu=lambda t, x, a: a,
        controls=d,
        bounds=(-1, 1),
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        return bend / 2 - np.maximum(abs(slope) - 1, 0)

    one = _line(rate, np.square, (-6, 6), 0.8, 1, 1)
    return Entry(problem, _extrapolated(lambda n: d * one(n), 300))


def heading() -> Entry:
    """A boat of constant speed, which chooses its heading. Its H has a hill and a valley."""
    problem = fb.ControlProblem(
        lambda t, x, a: 0.0,
        lambda x: jnp.cos(0.6 * x[0] + 0.8 * x[1]) + 2,
        [0.3, 0.4],
        1.0,
        mu=lambda t, x, a: jnp.concatenate([jnp.cos(a), jnp.sin(a)]),
        sigma=0.6,
        controls=1,
        bounds=(-np.pi, np.pi),
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        return 0.18 * bend - abs(slope)

    on_grid = _line(rate, lambda s: np.cos(s) + 2, (-6, 6), 0.5, 1, 0.6)
    return Entry(problem, _extrapolated(on_grid, 480))


def reinsurance() -> Entry:
    """An insurer keeps a share of its risk, earns on its reserve, and may be ruined."""
    problem = fb.ControlProblem(
        lambda t, x, a: jnp.tanh(x[0]),
        lambda x: jnp.tanh(x[0]),
        0.6,
        1.0,
        mu=lambda t, x, a: 0.8 * a - 0.3,
        sigma=lambda t, x, a: a,
        controls=1,
        bounds=(0.2, 1),
        maximise=True,
        boundary=fb.Absorbing(lambda x: x[0]),
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        a = np.clip(0.8 * slope / np.maximum(-bend, 1e-9), 0.2, 1)
        return np.tanh(s) + (0.8 * a - 0.3) * slope + a**2 * bend / 2

    return Entry(problem, _extrapolated(_line(rate, np.tanh, (0, 6), 0.6, 1, 1), 200))


def shaken_store() -> Entry:
    """A stock whose drift and noise are chosen, with sudden orders and a fee halfway."""
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a[0] ** 2 + 2 * (1 - a[1]) ** 2,
        lambda x: jnp.sqrt(1 + x @ x),
        1.0,
        1.0,
        mu=lambda t, x, a: a[:1],
        sigma=lambda t, x, a: a[1],
        controls=2,
        bounds=([-0.7, 0.3], [0.7, 1]),
        events=fb.Events([0.5], pay=lambda t, x: jnp.sin(x[0]), move=lambda t, x: x / 2),
        jumps=fb.Jumps(1.0, lambda key, t, x: x - 0.6),
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        push, noise = np.clip(-slope / 2, -0.7, 0.7), np.clip(4 / np.maximum(4 + bend, 1), 0.3, 1)
        best = push**2 + push * slope + 2 * (1 - noise) ** 2 + noise**2 * bend / 2
        return s**2 + best + np.interp(s - 0.6, s, u) - u

    fee = 0.5, lambda s, u: np.sin(s) + np.interp(s / 2, s, u)
    on_grid = _line(rate, lambda s: np.hypot(1, s), (-8, 8), 1.0, 1, 1, [fee])
    return Entry(problem, _extrapolated(on_grid, 400))


def feared_orders() -> Entry:
    """A noise that costs something to damp, with jumps that are dearer than their mean."""
    problem = fb.ControlProblem(
        lambda t, x, a: 2 * (1 - a[0]) ** 2,
        lambda x: jnp.cos(x[0]),
        1.0,
        1.0,
        sigma=lambda t, x, a: a[0],
        controls=1,
        bounds=(0.3, 1),
        jumps=fb.Jumps(1.0, lambda key, t, x: x - 0.6, lambda t, x, U: U**2),
    )

    def rate(s: np.ndarray, u: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        noise, U = np.clip(4 / np.maximum(4 + bend, 1), 0.3, 1), np.interp(s - 0.6, s, u) - u
        return 2 * (1 - noise) ** 2 + noise**2 * bend / 2 + U + U**2

    return Entry(problem, _extrapolated(_line(rate, np.cos, (-8, 8), 1.0, 1, 1), 400))


SYSTEMS = {case.__name__: case for case in (walled_reaction, ratings, ring, coupled_jumps)}
_CONTROLS = noisy_regulator, carts, investor, fuel, heading, reinsurance, shaken_store
CONTROLS = {case.__name__: case for case in (*_CONTROLS, feared_orders)}
