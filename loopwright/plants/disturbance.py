"""A load that moves by itself: a random wander, a cycle and a recording, added up."""

import math
from dataclasses import dataclass

from loopwright._base.jit import Floats, Record, kernel
from loopwright.plants.noise import normal_pair


@dataclass(frozen=True, eq=False)
class Recording:
    """A load at three or more times, which rise from 0, in seconds."""

    times: Floats
    values: Floats
    warnings: tuple[str, ...] = ()  # from reading its file


@kernel
def _wander(plant: Record) -> float:
    held = plant.wander
    kick, _, plant.wander_random = normal_pair(plant.wander_random)
    plant.wander = plant.wander_decay * held + plant.wander_kick * kick
    return float(held)


@kernel
def _play(plant: Record, pool: Floats, time: float) -> float:
    """The pool has pairs of a time and a value. The last pair is the start of the next round."""
    time %= pool[plant.recording_end]
    at = plant.recording_head if pool[plant.recording_head] <= time else plant.recording_at
    while pool[at + 2] <= time:
        at += 2
    plant.recording_head = at
    share = (time - pool[at]) / (pool[at + 2] - pool[at])
    value = pool[at + 1] + share * (pool[at + 3] - pool[at + 1])
    return float(value * plant.recording_scale + plant.recording_offset)


@kernel
def disturb(plant: Record, pool: Floats) -> float:
    """The load to hold over the coming step."""
    # Taken at the start of the step, a known signal would come half a step late.
    middle = (plant.steps_done + 0.5) * plant.step
    plant.steps_done += 1
    load = 0.0
    if plant.wander_kick != 0.0:
        load += _wander(plant)
    if plant.cycle_size != 0.0:
        load += plant.cycle_size * math.sin(plant.cycle_rate * middle)
    if plant.recording_end != 0:
        load += _play(plant, pool, middle)
    return load
