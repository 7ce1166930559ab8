"""Reproduce the tables and figures of Chen, Hosseini, Owhadi and Stuart (2021)."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from benchmarks.paper import convergence, darcy
from benchmarks.paper.report import comparison
from benchmarks.paper.tables import ERROR_TABLES, NUGGET_TABLES

_DOTS_PER_INCH = 80


def sections(folder: Path, quick: bool) -> Iterator[str]:
    """Each experiment's table as soon as it is done. The figures go to the folder."""
    seeds = 1 if quick else 10
    for tables, few in (ERROR_TABLES, slice(1)), (NUGGET_TABLES, slice(-1, None)):
        for table in tables.values():
            columns = list(table.published)[few if quick else slice(None)]
            yield comparison(table, {column: table.run(column, seeds) for column in columns})

    sizes = convergence.SIZES[:2] if quick else convergence.SIZES
    curves = convergence.measure(sizes)
    convergence.draw(sizes, curves).savefig(folder / "paper_convergence.png", dpi=_DOTS_PER_INCH)
    yield convergence.report(sizes, curves)

    recovered = [darcy.recover(seed) for seed in range(seeds)]
    darcy.draw(*recovered[0]).savefig(folder / "paper_darcy.png", dpi=_DOTS_PER_INCH)
    yield darcy.report(recovered)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, one column of each table")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("build/paper"),
        help="the folder for tables.md and the figures (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must name a folder that can be written to: {error}")
    with open(options.out / "tables.md", "w", encoding="utf-8") as tables:
        for section in sections(options.out, options.quick):
            print(section, flush=True)
            print(section, file=tables, flush=True)


if __name__ == "__main__":
    main()
