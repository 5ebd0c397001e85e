"""Bounds on `different_rates` at d = 100, by a route that shares nothing with the solver.

The price is the best over policies of borrowing at 6% or lending at 4%. Always borrowing has a
closed form b. Any policy is worth b(0, x0) + 0.02·E ∫ discount·cash dt over the times when it
lends, with cash = b − x·∇b. Lending when the cash is positive gives a lower bound, and lending with
hindsight an upper one. Lending lowers the drift of all assets alike, so the time lent so far is the
only state of that search.
"""

import numpy as np
from scipy.integrate import simpson
from scipy.special import log_ndtr

from .measure import header, row

_D, _T, _SPOT, _VOLATILITY, _BORROW, _GAP = 100, 0.5, 100.0, 0.2, 0.06, 0.02
_GROWTH = _BORROW - _VOLATILITY**2 / 2


def _above(levels: np.ndarray, logs: np.ndarray, left: float) -> np.ndarray:
    """The discounted chance that the best asset ends above each level, when always borrowing."""
    scores = np.log(levels)[..., None, None] - logs - _GROWTH * left
    below = log_ndtr(scores / (_VOLATILITY * left**0.5)).sum(axis=-1)
    return -np.expm1(below) * np.exp(-_BORROW * left)


def always_borrowing() -> float:
    """b(0, x0)."""
    levels = np.linspace(120, 300, 1801)
    above = _above(levels, np.full((1, _D), np.log(_SPOT)), _T)[:, 0]
    return simpson(above, x=levels) - 2 * simpson(above[300:], x=levels[300:])


def gains(paths: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """What each path gains from lending: by the rule, and with hindsight."""
    random, dt = np.random.default_rng(seed), _T / steps
    logs, lent, by_rule = np.full((paths, _D), np.log(_SPOT)), np.zeros(paths, int), np.zeros(paths)
    best = np.zeros((1, paths))  # for each number of steps lent so far
    for k in range(steps):
        t, move = (k + 0.5) * dt, dt if k else dt / 2
        logs += _GROWTH * move + _VOLATILITY * move**0.5 * random.standard_normal(logs.shape)
        # The cash is smooth in the small fall of the assets, so three values of it give the rest.
        falls, nodes = _GAP * dt * (np.arange(k + 1) + 0.5), _GAP * t * np.array([0, 0.5, 1])
        low, high = _above(np.outer([120, 150], np.exp(nodes)), logs, _T - t)
        cash = np.vander(falls, 3) @ np.polyfit(nodes, 300 * high - 120 * low, 2)
        reward = _GAP * dt * np.exp(falls - _BORROW * t)[:, None] * cash
        own = reward[lent, np.arange(paths)]
        by_rule, lent = by_rule + np.maximum(own, 0), lent + (own > 0)
        never = np.full((1, paths), -np.inf)
        best = np.maximum(np.vstack([best, never]), np.vstack([never, best + reward]))
    return by_rule, best.max(axis=0)


def main(only: str) -> None:
    header("steps", "always borrowing", "lower bound", "upper bound", "standard error")
    for steps in (25, 100):
        lower, upper = np.hstack([gains(2000, steps, seed) for seed in range(20)])
        base, noise = always_borrowing(), lower.std() / len(lower) ** 0.5
        row(steps, *(f"{a:.4f}" for a in (base, base + lower.mean(), base + upper.mean(), noise)))
