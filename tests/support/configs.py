"""Build small configurations and plants."""

import json
from pathlib import Path

import numpy as np

from loopwright import simulate
from loopwright._base.settings import build
from loopwright.config.file import parse_config
from loopwright.plants.bank import PlantBank
from loopwright.plants.settings import PlantSettings

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "configs"


def config_of(**sections):
    return parse_config(json.dumps({"version": 1, **sections}))


def one_loop(model, controller, period=0.1, events=(), plant=None, **loop):
    """Loop `L` on plant `P`. An event without a subject is for the loop, or with `load` for P."""
    return config_of(
        scan={"period": period},
        plants={"P": {"model": model, **(plant or {})}},
        loops={"L": {"plant": "P", "setpoint": 0, "controller": controller, **loop}},
        scenario=[
            e if "plant" in e else {"plant": "P", **e} if "load" in e else {"loop": "L", **e}
            for e in events
        ],
    )


def step_response(model, controller, duration, period=0.1, **options):
    return simulate(
        one_loop(model, controller, period, [{"at": 0, "setpoint": 1}], **options), duration
    )


def open_loop(demands, step, field="measured", **plant):
    """A plant's `field` after each demand has been held for one step."""
    bank = PlantBank({"P": build(PlantSettings, plant, "plant")}, step)
    values = []
    for demand in demands:
        bank["P"]["demand"] = demand
        bank.advance(1)
        values.append(bank["P"][field])
    return np.array(values)
