"""Hold the error estimate and the warnings against the true errors."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

from benchmarks.calibration.known import CASES, known
from benchmarks.calibration.trials import Trial, figures, generated, logged, trials
from benchmarks.paper.report import markdown, number

_HEADS = "problem", "options", "M", "error", "estimate", "seconds", "it said"


def _cells(each: Trial) -> list[str]:
    errors = map(number, (each.error, each.estimate)) if each.points else "––"
    size, said = f"{each.points:,}", (each.said or each.late)[:60]
    return [each.name, str(each.options), size, *errors, f"{each.seconds:.1f}", said]


def summary(done: Sequence[Trial]) -> str:
    """The count of each fault, and then the solves that have it."""
    found, minutes = figures(done), sum(each.seconds for each in done) / 60
    title = f"Calibration: {len(done)} solves, in {minutes:.1f} minutes of process time"
    rows = [[what, str(len(hit)), str(of)] for what, (hit, of) in found.items()]
    tables = [markdown(what, _HEADS, map(_cells, hit)) for what, (hit, _) in found.items() if hit]
    return "\n".join([*tables, markdown(title, ("fault", "solves", "of"), rows)])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--seed", type=int, default=3, help="seeds 0 to 2 have served for tuning")
    parser.add_argument("--count", type=int, default=200, help="of generated problems")
    parser.add_argument("--generated-only", action="store_true", help="leave out the known cases")
    parser.add_argument("--log", type=Path, help="a file that keeps each solve, to resume from")
    parser.add_argument("--shard", default="1/1", help="k/n: the k-th of n runs that share the log")
    parser.add_argument("--summary", action="store_true", help="of the log, with no new solves")
    options, done = parser.parse_args(arguments), []
    if options.summary:
        if not (done := logged(options.log)):
            parser.error("--summary needs the --log of a run")
        print(summary(done))
        return
    shard, _, shards = options.shard.partition("/")
    if not (shard.isdigit() and shards.isdigit() and 0 < int(shard) <= int(shards)):
        parser.error(f"--shard is {options.shard!r}; give such as 1/2 or 2/2")
    own = slice(int(shard) - 1, None, int(shards))
    cases = known([] if options.generated_only else list(CASES)[own])
    tasks = itertools.chain(generated(options.seed, range(options.count)[own]), cases)
    print(markdown("Solves", _HEADS, []), end="", flush=True)
    for each in trials(tasks, options.log):
        print(f"| {' | '.join(_cells(each))} |", flush=True)
        done.append(each)
    print("\n" + summary(done))


if __name__ == "__main__":
    main()
