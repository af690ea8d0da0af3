"""Are the intervals true? Puts random problems with known answers to every method: python -m tests.calibration.run"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.calibration import judge, problems, report, tables


def _options(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1200, metavar="N")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=problems.FAMILIES, help="one family of problems")
    parser.add_argument("--index", type=int, help="run this problem alone, and show all its rows")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser.parse_args(arguments)


def _attempts(seed, indices, workers):
    if workers == 1 or len(indices) == 1:
        return [judge.attempt(seed, index) for index in indices]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(partial(judge.attempt, seed), indices))


def main(arguments=None):
    options = _options(arguments)
    if not tables.HAS_RANGE:
        sys.exit("The true answers need a long double with a 15-bit exponent, as Linux has.")
    alone = options.index is not None
    indices = [options.index] if alone else problems.indices(options.problems, options.only)
    runs = [run for attempt in _attempts(options.seed, indices, options.workers) for run in attempt]
    print(f"Problems: {len(indices)}. Seed: {options.seed}. Runs: {len(runs)}.\n")
    print("\n".join(report.report(runs) + report.listing("All rows", runs, lambda run, mark: alone)))
    return 0 if all(met for *_, met in report.targets(runs)) else 1


if __name__ == "__main__":
    sys.exit(main())
