"""Problems on a domain with walls."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..dynamics.events import Events
from ..dynamics.walls import Absorbing, Reflecting
from ..equation.problem import Problem
from ..inputs import count, positive, unknown
from ..markets.forward import GeometricBrownian
from .entry import Entry, Reference, exact, point, recorded
from .reductions import black_scholes_call


def barrier_call(
    T: float = 0.2,
    x0: float = 100.0,
    barrier: float = 95.0,
    rate: float = 0.1,
    volatility: float = 0.3,
    dates: int | None = None,
) -> Entry:
    """A down-and-out call struck at 100. Its barrier is watched always, or on so many `dates`."""
    barrier, volatility = positive("barrier", barrier), positive("volatility", volatility)
    call = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=lambda x: jnp.maximum(x[0] - 100, 0),
        x0=x0,
        T=T,
        forward=GeometricBrownian(rate, volatility),
    )
    if dates is not None:
        times = T * np.arange(1, count("dates", dates, 1) + 1) / dates
        watched = call.replace(events=Events(times, ends=lambda t, x: x[0] <= barrier))
        is_known = (T, x0, barrier, rate, volatility, dates) == (0.2, 100, 95, 0.1, 0.3, 50)
        return Entry(watched, recorded(is_known, 4.906789, "quadrature"))

    def reference() -> Reference | None:
        own, image = (
            black_scholes_call(s, 100, T, rate, volatility) for s in (x0, barrier**2 / x0)
        )
        value = own - (barrier / x0) ** (2 * rate / volatility**2 - 1) * image
        return Reference(float(value), 0.0, "the method of images") if barrier <= 100 else None

    return Entry(call.replace(boundary=Absorbing(lambda x: x[0] - barrier, 0.0)), reference)


def ball(d: int = 10, T: float = 1.0, x0: Any = 0.5, wall: str = "absorbing") -> Entry:
    """Allen and Cahn's equation in a ball. Its `wall` is absorbing, heated or insulated."""

    def inside(x: Any) -> Any:
        return 9 - x @ x

    walls = {
        "absorbing": (Absorbing(inside, lambda t, x: 1 - 2 * t), -0.472368),
        "heated": (Reflecting(inside, lambda t, x: 1 - t), -0.931584),
        "insulated": (Reflecting(inside), -0.989979),
    }
    if wall not in walls:
        raise ValueError(unknown("wall", str(wall), walls))
    (boundary, value), x0 = walls[wall], point(x0, d)
    problem = Problem(
        f=lambda t, x, y, z: 2 * (y - y**3),
        g=lambda x: jnp.cos(math.pi * (x @ x) / 9),
        x0=x0,
        T=T,
        boundary=boundary,  # type: ignore[arg-type]
    )
    return Entry(
        problem, recorded((d, T) == (10, 1) and all(x0 == 0.5), value, "the radial equation")
    )


def box_exit(d: int = 10, T: float = 1.0, x0: Any = 0.5, penalty: float = 2.0) -> Entry:
    """Steer to a low sum of the coordinates, with a penalty for leaving the box |xᵢ| < 2."""
    x0, root = point(x0, d), math.sqrt(d)
    problem = Problem(
        f=lambda t, x, y, z: -z @ z / 2,
        g=lambda x: jnp.sum(x) / root,
        x0=x0,
        T=T,
        boundary=Absorbing(lambda x: jnp.concatenate([2 - x, 2 + x]), penalty),
    )

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """exp(−u) solves the heat equation, and each of its two parts is a product."""
        k = np.pi / 4 * np.arange(1, 401)
        signs, phases = np.cos(4 * k), (x[..., None] + 2) * k

        def product(tilt: float) -> tuple[np.ndarray, np.ndarray]:
            ends = math.exp(2 * tilt) - signs * math.exp(-2 * tilt)
            terms = ends * k / (k**2 + tilt**2) / 2 * np.exp(-(k**2) * (T - t) / 2)
            factors, slopes = np.sin(phases) @ terms, np.cos(phases) @ (k * terms)
            whole = np.prod(factors, axis=-1, keepdims=True)
            return whole, whole * slopes / factors

        (paid, paid_slope), (stays, stays_slope) = product(1 / root), product(0.0)
        total = paid + math.exp(-penalty) * (1 - stays)
        return -np.log(total[..., 0]), (math.exp(-penalty) * stays_slope - paid_slope) / total

    return Entry(problem, exact(solution(0.0, x0)[0], "products of sine series"), solution)
