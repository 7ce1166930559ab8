"""Finite element figures at two resolutions, beside those that the cases store."""

import argparse

TOLERANCE = 1e-4


def compare(problems, description, arguments=None):
    """Print a table, and return 1 if the resolutions, or the finer and the case, disagree."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("names", nargs="*", help=", ".join(problems))
    names = parser.parse_args(arguments).names or list(problems)
    if unknown := set(names) - set(problems):
        parser.error(f"no problem {', '.join(unknown)}; choose from {', '.join(problems)}")
    print("| problem | figure | coarse | fine | stored | coarse off by | stored off by |")
    print("| --- " * 7 + "|")
    differences = []
    for name in names:
        case, solve = problems[name]
        solutions = solve(0), solve(1)
        for figure, (measure, stored) in case().figures.items():
            coarse, fine = map(measure, solutions)
            off = [abs(each / fine - 1) for each in (coarse, stored)]
            differences += off
            cells = [f"{each:.8g}" for each in (coarse, fine, stored)] + [f"{e:.0e}" for e in off]
            print("|", " | ".join([name, figure, *cells]), "|", flush=True)
    return int(not all(each <= TOLERANCE for each in differences))
