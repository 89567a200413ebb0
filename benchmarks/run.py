"""Measures the package, prints tables, and writes those of the manual. Run nothing else meanwhile."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks import manual
from benchmarks.measurements import Run
from benchmarks.record import Record
from benchmarks.suites import SUITES, TABLES


def checkout(text: str) -> Path:
    if not Path(text, "dolfinx_vi4").is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout: it has no folder dolfinx_vi4")
    return Path(text).resolve()


def parse(words: list[str]) -> argparse.Namespace:
    listing = (
        f"  {name}: {', '.join(table.__name__ for table in tables)}" for name, tables in SUITES.items()
    )
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["suites and their tables:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a suite or a table; all by default")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="small sizes, and nothing is written; headline and peers by default",
    )
    parser.add_argument(
        "--against",
        type=checkout,
        metavar="DIR",
        help="take turns with another checkout, and write nothing; side_by_side by default",
    )
    parser.add_argument(
        "--size", type=int, metavar="N", help="1/h of the call that --against times; 512 by default"
    )
    parser.add_argument(
        "--render", action="store_true", help="measure nothing, and write the manual's tables"
    )
    parser.add_argument(
        "--seeds",
        type=int,
        nargs=2,
        metavar=("FIRST", "END"),
        help="of random_adapt, which is run only by name",
    )
    arguments = parser.parse_intermixed_args(words)
    if unknown := [name for name in arguments.names if name not in SUITES | TABLES]:
        parser.error(f"no suite or table is called {', '.join(unknown)}; --help lists them")
    if arguments.render and (arguments.names or arguments.quick or arguments.against):
        parser.error("--render takes no names and no other option")
    if arguments.size is not None and (arguments.size < 2 or not arguments.against):
        parser.error("--size must be at least 2, and needs --against")
    if "side_by_side" in arguments.names and not arguments.against:
        parser.error("side_by_side needs --against")
    if arguments.seeds and not 0 <= arguments.seeds[0] < arguments.seeds[1]:
        parser.error("--seeds needs 0 <= FIRST < END")
    return arguments


def default_suites(run: Run) -> list[str]:
    if run.against:
        return ["side_by_side"]
    return (
        ["headline", "peers"]
        if run.quick
        else [name for name in SUITES if name not in ("side_by_side", "random_adapt")]
    )


def main(*names: str) -> None:
    arguments = parse([*names, *sys.argv[1:]])
    if arguments.render:
        manual.publish(Record.read())
        return
    run = Run(arguments.quick, arguments.against, arguments.size, arguments.seeds and range(*arguments.seeds))
    try:
        for name in arguments.names or default_suites(run):
            for table in SUITES.get(name) or [TABLES[name]]:
                print(f"\n### {table.__doc__.splitlines()[0]}\n", flush=True)
                print(table(run).markdown(), flush=True)
    finally:  # an interrupted run keeps what it has measured
        if not (run.quick or run.against):
            manual.publish(Record.read().updated(run.figures))


if __name__ == "__main__":
    main()
