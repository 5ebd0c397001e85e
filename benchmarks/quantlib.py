"""The Bermudan max-call by QuantLib's least-squares Monte Carlo, and our time to its error."""

import functools
import time

import numpy as np
import QuantLib as ql

from jaxfbsde.problems import max_call

from .ladder import COLUMNS, KEYS, climb
from .measure import header, matching, row

CASES = {f"d={d}, {paths} paths": (d, paths) for d in (2, 5) for paths in (8192, 65536)}
_DATES = 9


def price(d: int, paths: int, seed: int) -> float:
    """With antithetic pairs, cubic polynomials, and a quarter as many paths for the fit."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05)
    )
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
    asset = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        dividend,
        rate,
        ql.BlackVolTermStructureHandle(volatility),
    )
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    # The engine exercises at its time steps alone, which makes this the Bermudan.
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    engine = ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray([asset] * d, np.eye(d).tolist()),
        "pseudorandom",
        timeSteps=_DATES,
        antitheticVariate=True,
        requiredSamples=paths,
        seed=seed,
        nCalibrationSamples=paths // 4,
        polynomOrder=3,
    )
    option.setPricingEngine(engine)
    return option.NPV()


def main(only: str) -> None:
    header("QuantLib", "its RMS error", "its seconds", *COLUMNS, "times faster, warm", "cold")
    for name in matching(only, CASES):
        (d, paths), began = CASES[name], time.perf_counter()
        prices = np.array([price(d, paths, seed) for seed in range(1, KEYS + 1)])
        seconds, entry = (time.perf_counter() - began) / KEYS, max_call(d)
        error = np.sqrt(np.mean((prices / entry.reference.value - 1) ** 2))
        rung = climb(functools.partial(max_call, d), error, fewest_steps=_DATES)
        row(name, f"{error:.1e}", seconds, *rung.cells(), *rung.speedups(error, seconds))
