"""Hold the error estimate and the warnings against the true errors."""

import argparse
import itertools
from pathlib import Path

from benchmarks.calibration.known import known
from benchmarks.calibration.trials import figures, generated, trials
from benchmarks.paper.report import markdown, number


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--seed", type=int, default=2, help="the constants were fitted on seed 0")
    parser.add_argument("--count", type=int, default=200, help="of generated problems")
    parser.add_argument("--generated-only", action="store_true", help="leave out the known cases")
    parser.add_argument("--log", type=Path, help="a file that keeps each solve, to resume from")
    options, done = parser.parse_args(arguments), []
    heads = "problem", "options", "M", "error", "estimate", "warned or raised"
    print(markdown("Solves", heads, []), end="", flush=True)
    cases = [] if options.generated_only else known()
    tasks = itertools.chain(generated(options.seed, range(options.count)), cases)
    for each in trials(tasks, options.log):
        errors = map(number, (each.error, each.estimate)) if each.points else "––"
        cells = each.name, str(each.options), f"{each.points:,}", *errors, "yes" * each.spoke
        print(f"| {' | '.join(cells)} |", flush=True)
        done.append(each)
    rows = [[what, str(len(hit)), str(of)] for what, (hit, of) in figures(done).items()]
    print("\n" + markdown("Calibration", ("fault", "solves", "of"), rows))


if __name__ == "__main__":
    main()
