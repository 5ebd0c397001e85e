"""The command's arguments, its errors and its exit codes."""

import argparse
import inspect
import json
import pathlib
import sys
import traceback
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..problems import CATALOGUE
from ..status import SolveError
from .cache import program_cache
from .run import run
from .study import study

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    args = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        with program_cache(enabled=not args.no_cache):
            return args.command(args)
    except KeyboardInterrupt:
        print("jaxfbsde: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if args.traceback:
            traceback.print_exc()
        else:
            explained = isinstance(error, ValueError | TypeError | OSError | SolveError)
            kind = "" if explained else f"{type(error).__name__}: "
            hint = "" if explained else " (--traceback shows where)"
            print(f"jaxfbsde: {kind}{error}{hint}", file=sys.stderr)
        return FAILED if isinstance(error, SolveError) else BAD_INPUT


def _list(args: argparse.Namespace) -> int:
    entries: list[dict[str, Any]] = [
        {
            "name": name,
            "summary": str(inspect.getdoc(build)).splitlines()[0],
            "parameters": {p.name: p.default for p in inspect.signature(build).parameters.values()},
        }
        for name, build in CATALOGUE.items()
    ]
    if args.json:
        print(json.dumps(entries))
        return 0
    for entry in entries:
        defaults = " ".join(f"{name}={value}" for name, value in entry["parameters"].items())
        print(f"{entry['name']:19} {entry['summary']}\n{'':19} {defaults}")
    return 0


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--traceback", action="store_true", help="show the traceback of an error")
    shared.add_argument("--no-cache", action="store_true", help="use no cache of compiled programs")
    parser = argparse.ArgumentParser(
        prog="jaxfbsde",
        description="Solve semilinear parabolic PDEs in many dimensions, with an error bar.",
        epilog="Exit codes: 0 success, 1 a failed solve or a missed tolerance, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{run,list,study}")

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, parents=[shared], help=summary, description=summary)
        sub.set_defaults(command=action)
        return sub

    add = command("run", run, "solve one problem").add_argument
    add("target", help="a catalogue name, a config FILE.toml, or FILE.py:NAME")
    add("-M", "--M", help="particles (default 4096)")
    add("-N", "--N", help="time steps (default 32)")
    add("--seed", help="of the key (default 0)")
    add("--scheme", help="local_regression (the default) or ensemble_mean")
    add(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter, such as d=10"
    )
    add("--rtol", help="choose M and N for this relative error")
    add("--atol", help="choose M and N for this absolute error")
    add("--max-seconds", help="stop seeking the tolerance after this long (default 300)")
    add("--memory-limit", metavar="BYTES", help="refuse a run that needs more (default 8e9)")
    add("--float64", action="store_true", default=None, help="work in double precision")
    add("--save", type=pathlib.Path, metavar="FILE", help="write the solution, for jaxfbsde.load")
    add("--json", action="store_true", help="print one JSON object")

    command("list", _list, "show the catalogue").add_argument("--json", action="store_true")

    add = command("study", study, "repeat the paper's experiments").add_argument
    add("part", nargs="?", choices=("orders", "runtimes", "all"), default="all")
    add("--only", action="append", metavar="NAME", help="one of the paper's four equations")
    add("--scheme", help="one scheme for the orders, in place of both")
    add("--keys", type=float, default=8, help="keys for each error (default 8)")
    add("--halvings", type=float, default=2, help="of the paper's coarsest step (default 2)")
    add("--out", type=pathlib.Path, default=pathlib.Path("study"), help="folder (default study)")
    return parser
