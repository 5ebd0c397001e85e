"""Reading a run's settings from TOML, as people really save it. `docs/files.md` has the format."""

import dataclasses
import io
import json
import pathlib
import tomllib
from collections.abc import Iterable
from typing import Any

from ..inputs import count, positive, unknown
from ..schemes.ensemble import EnsembleMean
from ..schemes.local import LocalRegression

VERSION = 1
SCHEMES = {"local_regression": LocalRegression, "ensemble_mean": EnsembleMean}

_BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0"), False),
}


@dataclasses.dataclass(frozen=True)
class Config:
    """One run. With `rtol` or `atol` it goes through `solve_to`, which chooses M and N."""

    problem: str
    version: int = VERSION
    M: int | None = None
    N: int | None = None
    seed: int = 0
    scheme: str = "local_regression"
    float64: bool = False
    rtol: float | None = None
    atol: float | None = None
    max_seconds: float | None = None
    memory_limit: float | None = None
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def to_tolerance(self) -> bool:
        """Whether `solve_to` is asked for."""
        return (self.rtol, self.atol, self.max_seconds) != (None, None, None)


def read_config(path: pathlib.Path) -> Config:
    """The config in a file. Errors name the file."""
    try:
        raw = path.read_bytes()
        # A legacy code page cannot be told from the bytes, but a comment in one does no harm.
        text = io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), "replace").read()
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
        if "\N{REPLACEMENT CHARACTER}" in str(table):
            raise ValueError("its text is neither UTF-8 nor UTF-16. Save the file as UTF-8.")
        version = next((value for key, value in table.items() if key.lower() == "version"), VERSION)
        if count("version", number(version), 1) > VERSION:
            raise ValueError(f"version {version} is newer than this jaxfbsde reads. Upgrade it.")
        return config_from(table)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and a number a "
            'decimal point, as in problem = "hjb" and rtol = 0.001.'
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def config_from(table: dict[str, Any]) -> Config:
    """Check the keys and values of a table."""
    values = match_keys("key", table, [field.name for field in dataclasses.fields(Config)])
    if not isinstance(values.get("problem"), str):
        raise ValueError(
            'the key problem is missing or is not text; add problem = "allen_cahn", say.'
        )
    values["problem"] = values["problem"].strip()
    for name, least in (("version", 1), ("M", 1), ("N", 1), ("seed", 0)):
        if values.get(name) is not None:
            values[name] = count(name, number(values[name]), least)
    if values.get("seed", 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32; got {values['seed']}.")
    for name in ("rtol", "atol", "max_seconds", "memory_limit"):
        if values.get(name) is not None:
            values[name] = positive(name, number(values[name]), or_zero=name.endswith("tol"))
    if "float64" in values:
        values["float64"] = boolean("float64", values["float64"])
    if "scheme" in values:
        values["scheme"] = match_name("scheme", str(values["scheme"]), SCHEMES)
    for name in ("parameters", "options"):
        if not isinstance(values.get(name, {}), dict):
            raise ValueError(f"{name} must be a table, under the heading [{name}].")
    return Config(**values)


def match_name(kind: str, word: str, choices: Iterable[str]) -> str:
    """The choice that a word means, whatever its letter case, hyphens and underscores."""
    choices = list(choices)
    if word in choices:
        return word
    matches = [choice for choice in choices if _plain(choice) == _plain(word)]
    if len(matches) != 1:
        raise ValueError(unknown(kind, word, choices))
    return matches[0]


def match_keys(kind: str, table: dict[str, Any], choices: Iterable[str]) -> dict[str, Any]:
    """The table, with each key spelled as its choice is."""
    choices, matched = list(choices), {}
    for word, value in table.items():
        name = match_name(kind, word, choices)
        if name in matched:
            raise ValueError(f"The {kind} {name} is given twice, in different spellings.")
        matched[name] = value
    return matched


def number(value: Any) -> Any:
    """The number that a piece of text spells, or else the value as it is."""
    for kind in (int, float) if isinstance(value, str) else ():
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def boolean(name: str, value: Any) -> bool:
    """True or false, as people type it."""
    word = str(value).strip().lower()
    if word not in _BOOLEANS:
        raise ValueError(f"{name} must be true or false; got {value!r}.")
    return _BOOLEANS[word]


def _plain(word: str) -> str:
    return "".join(letter for letter in word.lower() if letter not in "-_ ")
