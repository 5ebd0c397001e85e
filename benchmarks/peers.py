"""Our time to the errors at which the peers end. `docs/peers.md` has their side."""

import functools

from .cases import entry, matching
from .ladder import COLUMNS, climb
from .measure import header, row

# DeepBSDE's final relative error, or 1e-3 where that is looser; and multilevel Picard's at n = 6.
TARGETS = {
    "allen_cahn": 1e-3,
    "hjb": 1.8e-3,
    "default_risk": 4.2e-3,
    "different_rates": 4.2e-3,
    "quadratic_gradient": 1e-3,
    "reaction_diffusion": 7.5e-2,
    "burgers x0=0": 5.6e-3,
    "allen_cahn T=1": 7.6e-3,
}


def main(only: str) -> None:
    header("problem", "target", *COLUMNS)
    for name in matching(only, TARGETS):
        row(
            name,
            f"{TARGETS[name]:.1e}",
            *climb(functools.partial(entry, name), TARGETS[name]).cells(),
        )
