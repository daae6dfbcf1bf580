"""A sensor: lag, noise, sampling, faults and quantisation, in that order."""

import math

import numpy as np

from loopwright._base.jit import Record, kernel
from loopwright.plants.noise import normal_pair
from loopwright.plants.state import SensorState

_ON_TIME = 1e-6  # of a step: rounding must not put a reading off to the next one


@kernel
def _normal(plant: Record) -> float:
    if plant.spare_noise != 0.0:
        value, plant.spare_noise = plant.spare_noise, 0.0
        return float(value)
    value, plant.spare_noise, plant.random = normal_pair(plant.random)
    return float(value)


@kernel
def _latest_reading(plant: Record, before: float, now: float) -> float:
    """Of a sensor with a period or damped noise, whose input went from `before` to `now`."""
    plant.steps_to_reading -= 1.0
    if plant.steps_to_reading > _ON_TIME:
        plant.reading_gap = 0.0
        return float(plant.reading)
    # A sensor that is faster than the step has taken readings that nobody saw.
    unseen = np.floor((_ON_TIME - plant.steps_to_reading) / plant.reading_steps)
    age = -plant.steps_to_reading - unseen * plant.reading_steps
    if age < _ON_TIME:
        age = 0.0
    plant.steps_to_reading = plant.reading_steps - age
    plant.reading_gap = (unseen + 1.0) * plant.reading_steps * plant.step
    plant.reading = now - age * (now - before)
    if plant.noise > 0.0:
        decay, kick = plant.noise_decay, plant.noise_kick
        if unseen > 0.0:
            decay **= unseen + 1.0
            kick = math.sqrt(1.0 - decay * decay)
        plant.unit_noise = decay * plant.unit_noise + kick * _normal(plant)
        plant.reading += plant.noise * plant.unit_noise
    return float(plant.reading)


@kernel
def sense(plant: Record, output: float) -> None:
    """Take the process to `output`, as a ramp over one step, and measure it."""
    value, before = output, plant.sensed
    if plant.sensor_mean != 0.0:
        value += (before - plant.output) * plant.sensor_decay
        value -= (output - plant.output) * plant.sensor_mean
    plant.mean_output = 0.5 * (plant.output + output)
    plant.output, plant.sensed = output, value
    if plant.keeps_readings:
        value = _latest_reading(plant, before, value)
    elif plant.noise > 0.0:
        value += plant.noise * _normal(plant)
    if plant.sensor_is_faulty:  # it does not wait for a reading, or a short fault would be lost
        if plant.sensor_state == SensorState.FROZEN.value:
            return
        plant.drifted += plant.drift * plant.reading_gap
        value += (
            math.nan
            if plant.sensor_state == SensorState.OPEN.value
            else plant.spike + plant.drifted
        )
    if plant.resolution > 0.0:
        value = np.rint(value / plant.resolution) * plant.resolution
    plant.measured = value


@kernel
def start_sensor(plant: Record, output: float) -> None:
    """Take the first measurement, of a process at rest."""
    plant.output = plant.sensed = output
    if plant.noise_decay > 0.0:  # damped noise has its full size from the start
        plant.unit_noise = _normal(plant)
    sense(plant, output)
