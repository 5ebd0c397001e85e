"""From the names in a config to a problem and a scheme."""

import contextlib
import importlib
import importlib.util
import inspect
import pathlib
import re
import sys
import types
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..equation.lowering import AnyProblem
from ..inputs import count, unknown
from ..problems import CATALOGUE, Entry
from ..request import Scheme
from .config import SCHEMES, Config, boolean, match_keys, match_name, number

Assignments = Sequence[tuple[str, Any]]


def find_problem(config: Config, folder: pathlib.Path, changes: Assignments = ()) -> Entry:
    """A catalogue name, or `file.py:name` or `module:name`, looked for in the folder.

    Each of the `changes` overrides the one parameter that it names.
    """
    source, _, name = config.problem.rpartition(":")
    if name.lower().endswith(".py"):
        raise ValueError(f"Name the problem inside the file too, as in {config.problem}:problem.")
    found: Any = CATALOGUE[match_name("problem", name, CATALOGUE)] if not source else None
    if source:
        with _without_bytecode():
            module = _import(source, folder)
        if not hasattr(module, name):
            public = [word for word in vars(module) if not word.startswith("_")]
            raise ValueError(unknown(f"name in {source}", name, public))
        found = getattr(module, name)
    if callable(found):
        found = _call(found, "parameter", config.parameters, changes)
    elif config.parameters or changes:
        raise ValueError(f"{config.problem} takes no parameters: make it a function that does.")
    if isinstance(found, AnyProblem):
        return Entry(found, lambda: None)
    if not isinstance(found, Entry):
        raise TypeError(f"{config.problem} must be a Problem or return one; got {found!r:.80}.")
    return found


def find_scheme(config: Config) -> Scheme:
    """The scheme, with its options."""
    return _call(SCHEMES[config.scheme], "option", config.options)


def _call(build: Callable, kind: str, table: dict[str, Any], changes: Assignments = ()) -> Any:
    signature = inspect.signature(build).parameters.values()
    named = {p.name: p for p in signature if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if any(p.kind is p.VAR_KEYWORD for p in signature):  # then every spelling is a name
        arguments = table | dict(changes)
    else:
        arguments = match_keys(kind, table, named)
        arguments |= {match_name(kind, word, named): value for word, value in changes}
    return build(**{name: _typed(kind, name, named.get(name), v) for name, v in arguments.items()})


def _typed(kind: str, name: str, parameter: inspect.Parameter | None, value: Any) -> Any:
    """The value, as the type that the parameter's default or annotation shows."""
    default, annotated = getattr(parameter, "default", None), _annotated(parameter)
    if isinstance(default, bool) or annotated == {"bool"}:
        return boolean(f"The {kind} {name}", value)
    if isinstance(default, str) or annotated == {"str"}:
        return value
    if type(default) is int or annotated == {"int"}:
        whole = number(value)
        if annotated == {"int"} or (isinstance(whole, float) and whole.is_integer()):
            return count(name, whole, -sys.maxsize)
        value = whole
    elif isinstance(default, float):
        if isinstance(number(value), str | bool | dict):
            raise TypeError(f"The {kind} {name} must be a number; got {value!r}.")
        return number(value)
    # Nothing says that it is a switch, but as text "False" would count as true.
    if isinstance(value, str) and value.lower() in ("true", "false", "yes", "no", "on", "off"):
        return boolean(name, value)
    return value


def _annotated(parameter: inspect.Parameter | None) -> set[str]:
    """The names of the types in an annotation, which may itself be text, without None."""
    annotation = getattr(parameter, "annotation", None)
    if isinstance(annotation, str):
        return set(re.findall(r"\w+", annotation)) - {"None", "Optional"}
    options = (annotation,) if isinstance(annotation, type) else typing.get_args(annotation)
    if typing.get_origin(annotation) not in (None, typing.Union, types.UnionType):
        return set()
    return {getattr(option, "__name__", "") for option in options} - {"NoneType"}


@contextlib.contextmanager
def _without_bytecode() -> Iterator[None]:
    """Python would take its bytecode for a file that was edited within the same second."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


def _import(source: str, folder: pathlib.Path) -> Any:
    if not source.lower().endswith(".py"):
        sys.path[:0] = [str(folder), str(pathlib.Path.cwd())]
        return importlib.import_module(source)
    path = folder / pathlib.Path(source.replace("\\", "/")).expanduser()
    spec = importlib.util.spec_from_file_location(f"_jaxfbsde_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no Python file {path}.")
    sys.path.insert(0, str(path.parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
