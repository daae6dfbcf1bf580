"""A sensor: lag, noise and quantisation, in that order."""

import math

import numpy as np

from loopwright._base.jit import Record, kernel
from loopwright.plants.state import SensorState


@kernel
def _uniform(plant: Record) -> float:
    """SplitMix64, in [-1, 1). Each plant has its own stream, so adding one changes no other."""
    plant.random += np.uint64(0x9E3779B97F4A7C15)
    bits = plant.random
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-52 - 1.0


@kernel
def _normal(plant: Record) -> float:
    """Marsaglia's polar method, which yields two values at a time."""
    if plant.spare_noise != 0.0:
        value, plant.spare_noise = plant.spare_noise, 0.0
        return float(value)
    while True:
        x, y = _uniform(plant), _uniform(plant)
        radius = x * x + y * y
        if 0.0 < radius < 1.0:
            scale = math.sqrt(-2.0 * math.log(radius) / radius)
            plant.spare_noise = y * scale
            return x * scale


@kernel
def sense(plant: Record, output: float) -> None:
    """Take the process to `output`, as a ramp over one step, and measure it."""
    value = output
    if plant.sensor_mean != 0.0:
        value += (plant.sensed - plant.output) * plant.sensor_decay
        value -= (output - plant.output) * plant.sensor_mean
    plant.mean_output = 0.5 * (plant.output + output)
    plant.output, plant.sensed = output, value
    if plant.noise > 0.0:
        value += plant.noise * _normal(plant)
    if plant.sensor_is_faulty:
        if plant.sensor_state == SensorState.FROZEN.value:
            return
        plant.drifted += plant.drift * plant.step
        value += (
            math.nan
            if plant.sensor_state == SensorState.OPEN.value
            else plant.spike + plant.drifted
        )
    if plant.resolution > 0.0:
        value = np.rint(value / plant.resolution) * plant.resolution
    plant.measured = value
