"""Run the benchmarks and print their tables. Leave the machine otherwise idle."""

import argparse
import importlib

NAMES = (
    "tolerance",
    "families",
    "convergence",
    "different_rates",
    "speed",
    "compiling",
    "basket",
    "scaling",
    "memory",
    "derivatives",
    "exercise",
    "coupled",
    "quantlib",
    "peers",
    "gpu",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; the default is all")
    parser.add_argument("--only", default="", help="only the rows whose name matches this pattern")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    for name in args.names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{module.__doc__}\n", flush=True)
        module.main(args.only)


if __name__ == "__main__":
    main()
