"""Auto-tune every process of the batch, and judge the gains on the true process.

The scan is Tu/100. The noise is 2% of 4d/(π·Ku), with d the relay's mean amplitude. The tuner is
told its largest move and, as max_deviation, ten times that 4d/(π·Ku); nothing else.
"""

import argparse
import concurrent.futures
import json
import math
import os
import statistics

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from batch import BATCH

from loopwright.cli.common import flow, print_table
from loopwright.config.file import parse_config
from loopwright.control.settings import ControllerSettings
from loopwright.engine.simulation import Simulation
from loopwright.plants.bank import PlantBank
from loopwright.plants.expression import parse_expression
from loopwright.plants.settings import PlantSettings
from loopwright.tuners.frequency import margins, ultimate_point, upright
from loopwright.tuners.robust import Designer

AMPLITUDE, MEAN_AMPLITUDE = 10.0, 7.5
CASES = {
    "relay, PI": {},
    "relay, PID": {"form": "pid"},
    "step, PI": {"method": "step"},
    "step, PID": {"method": "step", "form": "pid"},
    "set point, PI": {"method": "setpoint"},
    "relay, stiction 2/1": {"stiction": {"band": 2, "jump": 1}},
    "relay, stiction 5/1": {"stiction": {"band": 5, "jump": 1}},
    "relay, load 2 in mid-test": {"load": 2},
    "relay, 5 times the noise": {"noise": 5},
    "relay, PI, other processes": {"other": True},
}


def other_process(seed):
    """Not from the batch: any gain and time scale, up to four lags, a zero, a resonance."""
    draw = np.random.default_rng(seed)
    scale = 10 ** draw.uniform(-1, 3)
    factors = [
        f"({scale * 10 ** draw.uniform(-1.5, 1):.4g}s+1)" for _ in range(draw.integers(1, 5))
    ]
    if draw.random() < 0.2:
        factors.append(f"({scale**2:.4g}s^2+{2 * scale * draw.uniform(0.3, 0.9):.4g}s+1)")
    if draw.random() < 0.15:
        factors.append(f"({10 * scale:.4g}s)")
    zero = (
        f"({scale * draw.uniform(-0.5, 1):.4g}s+1)"
        if len(factors) > 2 and draw.random() < 0.4
        else ""
    )
    gain, delay = 10 ** draw.uniform(-2, 2), scale * 10 ** draw.uniform(-1.5, 0.5)
    return f"{gain:.4g}{zero}exp(-{delay:.4g}s)/({''.join(factors)})"


def classic_relay(plant, period, cycles=10):
    """A symmetric relay with a hysteresis of three deviations, read into Ziegler-Nichols PI."""
    bank = PlantBank({"P": PlantSettings(**plant)}, period)
    side, switches, values = 1, [], []
    while len(switches) <= 2 * cycles:
        values.append(bank["P"]["measured"])
        if values[-1] * side > 3 * plant["sensor"]["noise"]:
            side = -side
            switches.append(len(values))
        bank["P"]["demand"] = 50 + side * MEAN_AMPLITUDE
        bank.advance(1)
    swing = np.ptp(np.convolve(values[switches[-3] :], np.ones(3) / 3, "valid")) / 2
    ku, tu = 4 * MEAN_AMPLITUDE / (math.pi * swing), (switches[-1] - switches[-3]) * period
    return {"kp": 0.45 * float(ku), "ti": tu / 1.2}


def trial(text, seed, method="relay", form="pi", stiction=None, load=0, noise=1, other=False):
    model = parse_expression(text := other_process(seed) if other else text)
    ku, tu = ultimate_point(model)
    swing, period = 4 * MEAN_AMPLITUDE / (math.pi * ku), tu / 100
    request = {"method": method, "form": form, "amplitude": AMPLITUDE, "max_deviation": 10 * swing}
    plant = {"model": text, "sensor": {"noise": 0.02 * noise * swing, "seed": seed}}
    plant |= {"initial": {"input": 50}, "valve": {"stiction": stiction}}
    loop = {
        "plant": "P",
        "setpoint": 0,
        "limits": [0, 100],
        "controller": {"kp": 0.1 * ku, "ti": 3 * tu},
    }
    events = [
        {"at": 0, "loop": "L", "autotune": request},
        {"at": 2.5 * tu, "plant": "P", "load": load},
    ]
    sections = {"scan": {"period": period}, "plants": {"P": plant}, "loops": {"L": loop}}
    simulation = Simulation(
        parse_config(json.dumps({"version": 1, **sections, "scenario": events}))
    )
    while not simulation.tick or simulation.engine.tunings.latest[0].stage != "over":
        simulation.advance(100)
    outcome = simulation.engine.summary()["L"]["autotune"]
    result = {"process": text, "periods": outcome["duration"] / tu, "reason": outcome["reason"]}
    result["model"] = flow(outcome["model"], 3) + f" {outcome['backlash']:.2g}"

    sampled = upright(model, period / 2)
    best = Designer([sampled], 1.6, math.inf).most_integral_gain(0)
    best = best.ti / best.kp

    def judged(gains):
        found = margins(sampled, ControllerSettings(**gains))
        return {
            "ms": found.ms if found.stable else math.inf,
            "ratio": gains["ti"] / gains["kp"] / best,
        }

    if (method, form, stiction, load, noise, other) == ("relay", "pi", None, 0, 1, False):
        result["classic"] = judged(classic_relay(plant, period))
    return result | (judged(outcome["controller"]) if outcome["controller"] else {})


def tally(name, results, periods):
    tuned = [result for result in results if "ms" in result]
    robust = [result for result in tuned if result["ms"] <= 1.8]
    counts = [
        len(robust),
        sum(result["ratio"] <= 1.25 for result in robust),
        len(results) - len(tuned),
    ]
    counts += [len(tuned) - len(robust), sum(math.isinf(result["ms"]) for result in tuned)]
    return [name, *counts, max((result["ms"] for result in tuned), default=None), periods]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(CASES)), help="by number")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="take only every Nth process")
    parser.add_argument("--verbose", action="store_true", help="list the processes that fall short")
    arguments, rows = parser.parse_args(), []
    with concurrent.futures.ProcessPoolExecutor() as pool:
        for name in np.array(list(CASES))[list(arguments.cases)]:
            work = list(enumerate(BATCH, 1000 * arguments.seed))[:: arguments.every]
            futures = [pool.submit(trial, text, seed, **CASES[name]) for seed, text in work]
            results = [future.result() for future in futures]
            rows.append(tally(name, results, statistics.median(r["periods"] for r in results)))
            if not CASES[name]:
                classic = [result.get("classic", {}) for result in results]
                rows.append(tally("classic relay into Ziegler-Nichols PI", classic, None))
            for r in results if arguments.verbose else ():
                if r.get("ms", 9) > 1.8 or r["ratio"] > 1.25:
                    print(
                        name,
                        r["process"],
                        f"{r.get('ms', 0):.2f} {r.get('ratio', 0):.2f} {r['periods']:.1f}",
                        r["reason"][:70],
                        r["model"],
                    )
    header = [
        "",
        "Ms ≤ 1.8",
        "and within 1.25",
        "refused",
        "wrong",
        "unstable",
        "worst Ms",
        "median Tu",
    ]
    print_table(header, rows, 3)


if __name__ == "__main__":
    main()
