"""Recompute the tables of the five source papers, and print ours beside theirs."""

import dataclasses
from pathlib import Path

from is_tables import LOAD_ROWS, SET_POINT_ROWS

from loopwright import simulate
from loopwright.cli.common import print_table
from loopwright.control.settings import ControllerSettings
from loopwright.plants.expression import parse_expression as model
from loopwright.tuners.frequency import margins
from loopwright.tuners.responses import step_response
from loopwright.tuners.rules.rule import Knobs
from loopwright.tuners.tuning import Wishes, tune_model


def show(title, header, rows):
    """Each row is a label and pairs of (theirs, ours)."""
    pairs = [pair for _, *row in rows for pair in row if pair[0]]
    gaps = sorted(abs(ours / theirs - 1) for theirs, ours in pairs)
    cells = [[label, *(f"{a:g} | {b:.4g}" if a else "" for a, b in row)] for label, *row in rows]
    print(f"\n{title} (paper | here)")
    print_table(["", *header], cells)
    print(f"{len(gaps)} figures: median gap {gaps[len(gaps) // 2]:.1%}, largest {gaps[-1]:.1%}")


def tuned(process, rule, form, **knobs):
    return tune_model(process, Wishes(rule, form, knobs=Knobs(**knobs))).controller


def mudi():
    trace = simulate(Path(__file__).parents[1] / "configs" / "aznpic-paper.yaml", "5min").trace
    published = {11: (57.28, 4.04), 12: (80.73, 36.8), 13: (102.79, 63.88)}
    published |= {14: (71.89, 23.98), 15: (87.11, 46.04), 16: (53.99, 15.94)}
    rows = [
        [
            f"({number})",
            *(
                (v, max(0, 100 * (trace[f"P{number}-{k}.pv"].max() - 1)))
                for v, k in zip(values, ("pi", "aznpic"), strict=True)
            ),
        ]
        for number, values in published.items()
    ]
    show("Mudi, Dey and Lee, Tables 1 to 6: overshoot in %", ["PI", "AZNPIC"], rows)
    process = model("exp(-0.25s)/(s+1)^2")  # with half of the 0.1 s scan
    refined = step_response(process, tuned(process, "refined-ziegler-nichols", "pi"), "setpoint")
    print(f"Refined Ziegler-Nichols on (11): 9.93 | {refined.performance().overshoot:.3g}")


def is_et_al():
    for number, upset, table in ((3, "setpoint", SET_POINT_ROWS), (4, "load", LOAD_ROWS)):
        rows = []
        for delay, kp, ti, *theirs in table:
            controller = ControllerSettings(kp=kp, ti=ti)
            ours = step_response(model(f"exp(-{delay}s)/(5s+1)"), controller, upset).performance()
            figures = (ours.iae, ours.itae, ours.ise, ours.itse)
            rows.append([f"L {delay}, kp {kp}, ti {ti}", *zip(theirs, figures, strict=True)])
        show(f"İş et al., Table {number}: {upset}", ["IAE", "ITAE", "ISE", "ITSE"], rows)


def singh():
    heater = model("exp(-15.7s)/(22.35s+1)")
    table = {  # gains; nominal GM, PM, Ms; the same with mismatch
        "amigo": (0.84, 21.15, 6.48, 3.29, 62.31, 1.44, 2.64, 59.42, 1.62),
        "ziegler-nichols": (1.75, 25.67, 6.42, 1.56, 55.0, 2.79, 1.25, 40.74, 4.97),
        "znimc": (0.76, 25.67, 5.81, 3.75, 71.72, 1.37, 2.99, 69.61, 1.52),
        "lopez-itae": (1.90, 20.45, 5.99, 1.51, 41.7, 3.0, 1.2, 26.56, 6.14),
        "vilanova": (0.55, 22.84, None, 4.08, 68.8, 1.41, 3.19, 66.14, 1.55),
    }
    rows = []
    for rule, theirs in table.items():
        knobs = {"tau_c": 32} if rule == "znimc" else {}
        controller = tuned(heater, rule, "pi" if rule == "vilanova" else "pid", **knobs)
        ours = list(dataclasses.astuple(controller.gains))
        for process in (heater, heater.mismatched(1.1, 0.9, 1.1)):
            found = margins(process, controller)
            ours += [found.gm, found.pm, found.ms]
        rows.append([rule, *zip(theirs, ours, strict=True)])
    header = ["kp", "ti", "td", "GM", "PM", "Ms", "GM*", "PM*", "Ms*"]
    show("Singh, Tables 5.3 and 5.6 to 5.8; * with mismatch", header, rows)


def shahrokhi():
    plants = ["exp(-0.2s)/(0.5s+1)", "exp(-0.5s)/(s^2+1.8s+1)", "2exp(-s)/((2s+1)(s+1)^2)"]
    table = {  # rule for set point/load: three set-point IAEs, three load IAEs
        "ziegler-nichols": (0.47, 2.25, 4.26, 0.35, 1.64, 4.08),
        "some-overshoot": (0.71, 1.95, 7.53, 0.36, 1.68, 6.71),
        "no-overshoot": (0.71, 2.3, 9.46, 0.43, 1.82, 8.12),
        "tyreus-luyben": (1.4, 4.87, 7.6, 1.37, 4.48, 13.64),
        "damped-oscillation": (0.44, 2.13, 5.7, 0.26, 1.15, 4.39),
        "fertik": (0.47, 3.56, 12.22, 0.35, 1.79, 7.97),
        "ciancone-marlin": (0.59, 2.2, 9.29, 0.49, 1.68, 13.1),
        "ziegler-nichols-open": (0.51, 5.06, 8.77, 0.4, 1.62, 5.56),
        "chr-setpoint-0/chr-load-0": (0.5, 2.51, 4.28, 0.48, 1.29, 8.34),
        "chr-setpoint-20/chr-load-20": (0.69, 3.39, 11.9, 0.4, 1.58, 5.12),
        "cohen-coon": (0.67, 2.29, 4.36, 0.42, 1.93, 4.58),
        "rovira-iae/lopez-iae": (0.72, 2.26, 6.35, 0.29, 1.28, 4.18),
        "rovira-itae/lopez-itae": (0.68, 2.12, 5.58, 0.3, 1.34, 4.62),
        "lopez-ise": (None, None, None, 0.22, 1.01, 4.2),
        "imc-morari": (0.6, 2.16, 4.41, 0.6, 1.98, 4.15),
    }
    rows = []
    for rules, theirs in table.items():
        names = {"setpoint": rules.split("/")[0], "load": rules.split("/")[-1]}
        ours = [
            step_response(process, tuned(process, rule, "pid"), upset).performance().iae
            for upset, rule in names.items()
            for process in map(model, plants)
        ]
        rows.append([rules, *zip(theirs, ours, strict=True)])
    header = [f"{upset} ({number})" for upset in ("set point", "load") for number in (16, 17, 18)]
    show("Shahrokhi and Zomorrodi, Tables 12 and 13: IAE", header, rows)


def salem():
    first, second = "exp(-0.3s)/(s+1)", "5exp(-0.5s)/(10s+1)"
    table = [  # the paper's table, rule, form, model, kp, ki, kd
        (2, "salem", "p", first, 0.3, None, None),
        (2, "salem", "p", second, 1, None, None),
        (3, "salem-sopdt", "p", "exp(-0.3s)/(s^2+s+1)", 2, None, None),
        (4, "salem", "pd", first, 1.05, None, None),
        (4, "salem", "pd", second, 3.5, None, None),
        (5, "salem", "pi", first, 5, 0.45, None),
        (5, "salem", "pi", second, 1.5, 0.075, None),
        (6, "salem-sopdt", "pi", "0.05exp(-0.5s)/(2s^2+9s+1)", 0.0082, 1.7285, None),
        (8, "salem", "pid", first, 0.15, 0.15, 0.0333),
        (8, "salem", "pid", second, 2.5, 1.25, 0.02),
        (10, "salem-sopdt", "pid", "exp(-0.5s)/(s^2+s+1)", 1, 0.5, 0.5),
    ]
    rows = []
    for number, rule, form, text, *theirs in table:
        controller = tuned(model(text), rule, form)
        kp, ti, td = dataclasses.astuple(controller.gains)
        label = f"Table {number}, {form}, {text}" + ", unstable" * (
            not margins(model(text), controller).stable
        )
        rows.append([label, *zip(theirs, (kp, kp / ti if ti else 0, kp * td), strict=True)])
    show("Salem: gains", ["kp", "ki", "kd"], rows)


if __name__ == "__main__":
    for paper in (mudi, is_et_al, singh, shahrokhi, salem):
        paper()
