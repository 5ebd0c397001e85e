"""Reference problems. Each function takes d and its constants, and returns an `Entry`.

entry = problems.hjb(lam=10)
sol = solve(entry.problem, key, M=4096, N=32)
sol.y0 - entry.reference.value
"""

from collections.abc import Callable

from .controlled import bounded_drift, portfolio, uncertain_volatility
from .dated import asian, autocall, dividend_call, netted_swap
from .entry import Entry, Reference
from .families import FAMILIES, bounded, chains, mixtures, regulators, ridges, wells
from .finance import (
    barenblatt,
    call_spread,
    default_risk,
    different_rates,
    digital,
    geometric_put,
    max_call,
)
from .generator import random_problem
from .jumping import jump_entropic, jump_rate, merton_put
from .literature import cosine_wave, hjb, quadratic_gradient, reaction_diffusion, sine_gordon
from .paper import allen_cahn, allen_cahn_log, burgers, hamilton_jacobi
from .structured import fisher_kpp, lq_control, separable_control, two_mode
from .systems import competition, cross_gradient, regime_put, xva
from .walled import ball, barrier_call, box_exit

CATALOGUE: dict[str, Callable[..., Entry]] = {
    build.__name__: build
    for build in (
        allen_cahn,
        allen_cahn_log,
        burgers,
        hamilton_jacobi,
        hjb,
        quadratic_gradient,
        reaction_diffusion,
        default_risk,
        different_rates,
        call_spread,
        barenblatt,
        sine_gordon,
        cosine_wave,
        lq_control,
        separable_control,
        fisher_kpp,
        two_mode,
        ridges,
        chains,
        regulators,
        mixtures,
        wells,
        bounded,
        digital,
        max_call,
        geometric_put,
        barrier_call,
        ball,
        box_exit,
        dividend_call,
        asian,
        autocall,
        netted_swap,
        merton_put,
        jump_entropic,
        jump_rate,
        regime_put,
        competition,
        xva,
        cross_gradient,
        uncertain_volatility,
        portfolio,
        bounded_drift,
    )
}

__all__ = ["CATALOGUE", "FAMILIES", "Entry", "Reference", "random_problem"]
__all__ += list(CATALOGUE)  # pyright: ignore[reportUnsupportedDunderAll]
