"""Judge gains on the true process, and count the results."""

import math
import statistics

from loopwright.control.settings import ControllerSettings
from loopwright.tuners.frequency import margins
from loopwright.tuners.robust import Designer

ROBUST_MS, NEAR, GOOD = 1.8, 1.25, 1.5


def judged(truth, gains):
    """Ms, and the load's error integral over that of the best PI at Ms 1.6."""
    best = Designer([truth], 1.6, math.inf).most_integral_gain(0)
    found = margins(truth, ControllerSettings(**gains))
    return {
        "ms": found.ms if found.stable else math.inf,
        "ratio": gains["ti"] / gains["kp"] / (best.ti / best.kp),
    }


def is_good(result, ratio=GOOD):
    return result.get("ms", math.inf) <= ROBUST_MS and result["ratio"] <= ratio


HEADER = ["", "of", "good", "within 1.25", "no gains", "Ms > 1.8", "unstable", "worst Ms"]


def tally(name, results):
    tuned = [result["ms"] for result in results if "ms" in result]
    return [
        name,
        len(results),
        sum(map(is_good, results)),
        sum(is_good(result, NEAR) for result in results),
        len(results) - len(tuned),
        sum(ms > ROBUST_MS for ms in tuned),
        sum(map(math.isinf, tuned)),
        max((ms for ms in tuned if ms < math.inf), default=None),
    ]


def median_of(key, results):
    return statistics.median(result[key] for result in results if key in result)
