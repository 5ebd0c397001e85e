"""The registry: every problem with a known answer, under one name.

The scoreboard builds these against other commits too, so they use only the public names and the
catalogue's tools.
"""

import functools
from collections.abc import Callable

from jaxfbsde.problems import Entry, random_problem

from . import catalogue
from .blind_spots import BLIND_SPOTS
from .coupled import CONTROLS, SYSTEMS
from .exits import EXITS
from .field import FIELD
from .hard import HARD
from .held_out import HELD_OUT
from .kindred import KINDRED
from .mixed import MIXED

SETS: dict[str, dict[str, Callable[[], Entry]]] = {
    "catalogue": catalogue.builders(catalogue.CASES),
    "large": catalogue.builders(catalogue.LARGE),
    "random": {
        f"random d={d}": functools.partial(random_problem, 1_000_000 + d, d) for d in (1, 3, 8, 60)
    },
    "exercise": catalogue.builders(catalogue.EXERCISE),
    "eventful": catalogue.builders(catalogue.EVENTFUL) | MIXED | EXITS,
    "coupled": catalogue.builders(catalogue.SYSTEMS_AND_CONTROLS) | SYSTEMS | CONTROLS,
    "hard": HARD | KINDRED | FIELD,
    "blind_spots": BLIND_SPOTS,
    "held_out": HELD_OUT,
}
REGISTRY = {name: build for members in SETS.values() for name, build in members.items()}
assert len(REGISTRY) == sum(map(len, SETS.values())), "Two problems share a name."


def entry(name: str) -> Entry:
    """The problem of this name, with its answer."""
    return REGISTRY[name]()
