"""Every algorithm on exp(-Ls)/(5s+1), against the true optima of a PI, over ten seeds."""

import argparse
import statistics
import time

from loopwright.cli.common import print_table
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.search.goal import Goal, Subject
from loopwright.tuners.search.search import Effort, search

# For delays of 1, 5 and 10 s, from a search on a continuous loop outside this project.
OPTIMA = {
    ("iae", "setpoint"): (2.106, 9.535, 17.60),
    ("iae", "load"): (0.715, 7.603, 16.26),
    ("itae", "setpoint"): (2.864, 58.82, 194.3),
    ("itae", "load"): (2.728, 112.9, 415.5),
}
CASES = [
    (delay, objective, response, optimum)
    for (objective, response), optima in OPTIMA.items()
    for delay, optimum in zip((1, 5, 10), optima, strict=True)
]


def excess(case, effort):
    """By what share the cost found is above the optimum, and the seconds that the search took."""
    delay, objective, response, optimum = case
    start = time.perf_counter()
    subject = Subject(TransferFunction([1], [5, 1], delay))
    found = search(subject, Goal("pi", objective, response), effort)
    return found.best.cost / optimum - 1, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=["de", "ga", "pso", "bat", "fpa"])
    parser.add_argument("--seeds", type=int, default=10)
    arguments, rows = parser.parse_args(), []
    for name in arguments.algorithms:
        excess(CASES[0], Effort(name, generations=2))
        runs = [[excess(c, Effort(name, seed=s)) for s in range(arguments.seeds)] for c in CASES]
        shares, times = zip(*(run for case in runs for run in case), strict=True)
        hits = min(sum(abs(share) <= 0.01 for share, _ in case) for case in runs)
        rows.append([name, hits, 100 * max(shares, key=abs), statistics.median(times), max(times)])
    print_table(["", "seeds within 1%, worst case", "worst %", "median s", "longest s"], rows, 2)


if __name__ == "__main__":
    main()
