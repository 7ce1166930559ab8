"""Measure the figures of speed, and print each beside its target as a row of Markdown."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.paper.report import markdown
from benchmarks.speed.figures import DEFAULT, ON_REQUEST, Bench, Row
from benchmarks.speed.targets import TARGETS
from benchmarks.speed.timing import ROOT

FIGURES = DEFAULT | TARGETS | ON_REQUEST
GROUPS = {
    "targets": list(TARGETS),
    "comparison": [name for name in ON_REQUEST if name.startswith("compare-")],
}


def main(arguments: list[str] | None = None) -> int:
    """The number of figures that could not be measured. A miss is not among them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    offer = (
        f"by default {', '.join(DEFAULT)}; on request {', '.join([*GROUPS, *TARGETS, *ON_REQUEST])}"
    )
    parser.add_argument("names", nargs="*", help=offer)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the command")
    parser.add_argument(
        "--picture",
        type=Path,
        help="the comparison's plot (default: comparison.png in docs/figures, if quick in build)",
    )
    parser.add_argument(
        "--release",
        type=Path,
        default=ROOT / "build/release",
        help="where the first release is unpacked and compiled (default: build/release)",
    )
    options = parser.parse_args(arguments)
    names = [each for name in options.names or DEFAULT for each in GROUPS.get(name, [name])]
    if unknown := [name for name in names if name not in FIGURES]:
        parser.error(f"there is no figure {unknown[0]!r}; {offer}")
    tables, failures = [], 0
    picture = ROOT / ("build" if options.quick else "docs/figures") / "comparison.png"
    bench = Bench(names, options.quick, options.picture or picture, options.release)
    print(markdown("Speed", ("figure", "target", "measured", "from"), []), end="", flush=True)
    for name in names:
        try:
            for result in FIGURES[name](bench):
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
