"""Run benchmarks by name. Every module of `bench.cases` is one, with a `main()`."""

import argparse
import importlib
import pkgutil
import sys

from bench import cases, harness


def main() -> int:
    names = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names",
        nargs="+",
        choices=[*names, "all"],
        metavar="NAME",
        help=f"all, or any of: {', '.join(names)}",
    )
    chosen = parser.parse_args().names
    print(harness.machine())
    failed = False
    for name in names if "all" in chosen else chosen:
        try:
            importlib.import_module(f"bench.cases.{name}").main()
        except ModuleNotFoundError as error:
            print(f'\n{name} needs {error.name}: pip install ".[bench]"', file=sys.stderr)
            failed = True
        except (FileNotFoundError, harness.DisagreementError) as error:
            print(f"\n{name}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
