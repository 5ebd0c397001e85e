"""From the names in a config to a problem and a scheme."""

import importlib
import importlib.util
import inspect
import pathlib
import sys
from collections.abc import Callable
from typing import Any

from ..inputs import count, unknown
from ..problem import Problem
from ..problems import CATALOGUE, Entry
from ..request import Scheme
from .config import SCHEMES, Config, match_keys, match_name, number


def find_problem(config: Config, folder: pathlib.Path) -> Entry:
    """A catalogue name, or `file.py:name` or `module:name`, looked for in the folder."""
    source, _, name = config.problem.rpartition(":")
    if name.lower().endswith(".py"):
        raise ValueError(f"Name the problem inside the file too, as in {config.problem}:problem.")
    found: Any = CATALOGUE[match_name("problem", name, CATALOGUE)] if not source else None
    if source:
        module = _import(source, folder)
        if not hasattr(module, name):
            public = [word for word in vars(module) if not word.startswith("_")]
            raise ValueError(unknown(f"name in {source}", name, public))
        found = getattr(module, name)
    if callable(found):
        found = _call(found, "parameter", config.parameters)
    elif config.parameters:
        raise ValueError(f"{config.problem} takes no parameters: make it a function that does.")
    if isinstance(found, Problem):
        return Entry(found, lambda: None)
    if not isinstance(found, Entry):
        raise TypeError(f"{config.problem} must be a Problem or return one; got {found!r:.80}.")
    return found


def find_scheme(config: Config) -> Scheme:
    """The scheme, with its options."""
    return _call(SCHEMES[config.scheme], "option", config.options)


def _call(build: Callable, kind: str, table: dict[str, Any]) -> Any:
    parameters = inspect.signature(build).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return build(**table)
    arguments = match_keys(kind, table, parameters)
    for name, value in arguments.items():
        default, annotation = parameters[name].default, parameters[name].annotation
        if type(default) is int or annotation in (int, int | None):
            whole = number(value)
            if annotation in (int, int | None) or (isinstance(whole, float) and whole.is_integer()):
                whole = count(name, whole, -sys.maxsize)
            arguments[name] = whole
        elif isinstance(default, float):
            arguments[name] = number(value)
            if isinstance(arguments[name], str | bool | dict):
                raise TypeError(f"The {kind} {name} must be a number; got {value!r}.")
    return build(**arguments)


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
