"""Measure the figures of speed, and print each beside its target as a row of Markdown."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.paper.report import markdown
from benchmarks.speed.figures import DEFAULT, ON_REQUEST, Bench, Row
from benchmarks.speed.timing import ROOT


def main(arguments: list[str] | None = None) -> int:
    """The number of figures that could not be measured. A miss is not among them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    offer = f"by default {', '.join(DEFAULT)}; on request {', '.join(ON_REQUEST)}"
    parser.add_argument("names", nargs="*", help=offer)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the command")
    parser.add_argument(
        "--picture",
        type=Path,
        help="the comparison's plot (default: comparison.png in docs/figures, if quick in build)",
    )
    options, figures = parser.parse_args(arguments), DEFAULT | ON_REQUEST
    if unknown := [name for name in options.names if name not in figures]:
        parser.error(f"there is no figure {unknown[0]!r}; {offer}")
    names, tables, failures = options.names or list(DEFAULT), [], 0
    picture = ROOT / ("build" if options.quick else "docs/figures") / "comparison.png"
    bench = Bench(names, options.quick, options.picture or picture)
    print(markdown("Speed", ("figure", "target", "measured", "from"), []), end="", flush=True)
    for name in names:
        try:
            for result in figures[name](bench):
                if isinstance(result, Row):
                    print(f"| {' | '.join(result.cells())} |", flush=True)
                else:
                    tables.append(result)
        except subprocess.CalledProcessError as error:
            print(f"| {name} | – | **failed** | exit status {error.returncode} |", flush=True)
            failures += 1
    print("", *tables, sep="\n")
    return failures


if __name__ == "__main__":
    sys.exit(main())
