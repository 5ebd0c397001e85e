"""The catalogue's problems at the settings that are measured, each under a short name."""

from collections.abc import Callable

from jaxfbsde.problems import CATALOGUE, FAMILIES, Entry

CASES: dict[str, dict] = {
    "allen_cahn": {},
    "allen_cahn T=1 d=10": {"T": 1, "d": 10},
    "allen_cahn T=1": {"T": 1},
    "allen_cahn T=1 d=1000": {"T": 1, "d": 1000},
    "allen_cahn_log": {},
    "allen_cahn_log x0=0.1": {"x0": 0.1},
    "allen_cahn_log d=1000": {"d": 1000},
    "allen_cahn_log d=1000 x0=0.1": {"d": 1000, "x0": 0.1},
    "burgers x0=0": {"x0": 0},
    "burgers x0=1": {},
    "burgers d=1000 nu=1/d": {"d": 1000, "nu": None, "T": 0.3},
    "hamilton_jacobi d=100": {"d": 100},
    "hamilton_jacobi": {},
    "hjb": {},
    "hjb lam=10": {"lam": 10},
    "quadratic_gradient": {},
    "reaction_diffusion": {},
    "default_risk": {},
    "different_rates": {},
    "call_spread": {},
    "barenblatt": {},
    "sine_gordon d=10": {"d": 10},
    "sine_gordon": {},
    "cosine_wave": {},
    "cosine_wave d=50": {"d": 50},
    "lq_control": {},
    "separable_control": {},
    "fisher_kpp": {},
    "two_mode d=2": {"d": 2},
    "two_mode": {},
    "digital d=1": {"d": 1},
    "digital": {},
} | {name: {} for name in FAMILIES}
LARGE: dict[str, dict] = {
    "allen_cahn T=1 d=10000": {"T": 1, "d": 10_000},
    "hamilton_jacobi d=2000": {"d": 2000},
    "burgers d=10000 nu=1/d": {"d": 10_000, "nu": None, "T": 0.3},
    "burgers d=10000 nu=1": {"d": 10_000, "T": 0.3},
}
# Problems with walls, dates and jumps.
EVENTFUL: dict[str, dict] = {
    "barrier_call": {},
    "barrier_call dates=50": {"dates": 50},
    "ball": {},
    "ball heated": {"wall": "heated"},
    "ball insulated": {"wall": "insulated"},
    "box_exit": {},
    "box_exit penalty=4": {"penalty": 4.0},
    "box_exit penalty=-1": {"penalty": -1.0},
    "dividend_call": {},
    "dividend_call exercise": {"exercise": True},
    "asian": {},
    "autocall": {},
    "netted_swap": {},
    "merton_put": {},
    "merton_put d=10": {"d": 10},
    "jump_entropic": {},
    "jump_rate": {},
}

EXERCISE: dict[str, dict] = {f"max_call d={d}": {"d": d} for d in (2, 5, 10)} | {
    "geometric_put d=10": {"d": 10, "dates": None},
    "geometric_put d=10 dates=4": {"d": 10, "dates": 4},
}

SYSTEMS_AND_CONTROLS: dict[str, dict] = {
    "regime_put": {},
    "regime_put regime=1": {"regime": 1},
    "competition": {},
    "xva": {},
    "cross_gradient": {},
    "uncertain_volatility": {},
    "uncertain_volatility d=10": {"d": 10},
    "portfolio": {},
    "bounded_drift": {},
}


def builders(table: dict[str, dict]) -> dict[str, Callable[[], Entry]]:
    """A name's first word is that of its entry in the catalogue."""
    return {name: lambda name=name: CATALOGUE[name.split()[0]](**table[name]) for name in table}
