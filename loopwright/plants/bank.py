"""A set of simulated plants, laid out for the compiled kernels."""

import math
import zlib
from collections.abc import Mapping

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats, Record
from loopwright._base.settings import UNBOUNDED
from loopwright.plants.models import LinearModel
from loopwright.plants.process import WORK_VECTORS, start_plants, step_plants
from loopwright.plants.settings import PlantSettings
from loopwright.plants.state import PLANT
from loopwright.plants.transfer import discretise, split_delay

MAX_DELAY_STEPS = 50_000_000  # of all plants together: 400 MB
MAX_SUBSTEPS = 100_000


class PlantBank:
    """Plants at their steady points, which advance together in steps of `step` seconds."""

    def __init__(self, settings: Mapping[str, PlantSettings], step: float) -> None:
        self.index = {name: index for index, name in enumerate(settings)}
        self.records = np.zeros(len(settings), PLANT)
        self.records["step"] = step
        self.records["stop_steps"] = self.records["stuck"] = 1
        self.records["driven_by"] = -1
        self._parts: list[Floats] = [np.zeros(0)]
        self._size = 0
        for record, (name, plant) in zip(self.records, settings.items(), strict=True):
            try:
                self._lay_out_process(record, plant, step)
            except InputError as error:
                raise InputError(f"plants.{name}.model: {error}") from None
            _set_valve(record, plant, step)
            _set_sensor(record, plant, step, name)
        self.pool = np.concatenate(self._parts)
        self._parts.clear()
        start_plants(self.records, self.pool)

    def __getitem__(self, name: str) -> Record:
        return self.records[self.index[name]]

    def advance(self, steps: int) -> None:
        """Advance every plant with its demand held."""
        step_plants(self.records, self.pool, steps)

    def _reserve(self, values: Floats) -> int:
        self._parts.append(values.ravel())
        self._size += values.size
        return self._size - values.size

    def _lay_out_process(self, record: Record, plant: PlantSettings, step: float) -> None:
        model, mismatch = plant.model, plant.mismatch
        delay = model.delay * mismatch.delay
        if self._size + delay / step > MAX_DELAY_STEPS:
            raise InputError(
                f"the delays pass the limit of {MAX_DELAY_STEPS:,} steps; use a longer scan period"
            )
        if isinstance(model, LinearModel):
            actual = model.transfer_function()
            if (mismatch.tau, mismatch.delay) != (1, 1):
                actual = actual.mismatched(tau=mismatch.tau, delay=mismatch.delay)
            matrix, record["feedthrough"] = discretise(actual, step)
            state = [0.0] * len(matrix)
        else:
            if step / model.max_step > MAX_SUBSTEPS:
                raise InputError(f"max_step gives more than {MAX_SUBSTEPS:,} steps in one scan")
            dynamics = model.dynamics()
            matrix = np.array(dynamics.parameters, float)
            state = model.initial_state(plant.initial.input, plant.initial.output)
            record["equations"] = dynamics.address()
            record["substeps"] = max(1, math.ceil(step / model.max_step - 1e-9))
        steps, fraction = split_delay(delay, step)
        record["order"], record["input_gain"] = len(state), mismatch.gain
        record["rest_input"], record["rest_output"] = plant.initial.input, plant.initial.output
        record["delay_steps"], record["delay_fraction"] = steps, fraction
        # With a whole delay, the input changes exactly when the output is sampled.
        record["feedthrough_steps"] = steps if fraction else max(steps - 1, 0)
        record["line_length"] = steps + 2
        record["matrix_at"] = self._reserve(matrix)
        record["state_at"] = self._reserve(np.array(state * WORK_VECTORS))
        record["line_at"] = self._reserve(np.zeros(steps + 2))


def _lag_weights(lag: float, step: float) -> tuple[float, float]:
    """What a first-order lag leaves of a gap at the end of a step, and on average over it."""
    return (math.exp(-step / lag), -math.expm1(-step / lag) * lag / step) if lag else (0.0, 0.0)


def _set_valve(record: Record, plant: PlantSettings, step: float) -> None:
    valve = plant.valve
    for name in ("demand", "position", "stem", "slipped_to", "stuck_at", "last_demand"):
        record[name] = plant.initial.input
    record["valve_low"], record["valve_high"] = valve.limits or UNBOUNDED
    record["stroke"] = (valve.rate_limit or math.inf) * step
    record["valve_decay"], record["valve_mean"] = _lag_weights(valve.lag, step)
    if valve.stiction:
        record["band"], record["jump"] = valve.stiction.band, valve.stiction.jump


def _set_sensor(record: Record, plant: PlantSettings, step: float, name: str) -> None:
    sensor = plant.sensor
    record["sensor_decay"], record["sensor_mean"] = _lag_weights(sensor.lag, step)
    record["noise"], record["resolution"] = sensor.noise, sensor.resolution
    record["random"] = zlib.crc32(name.encode()) if sensor.seed is None else sensor.seed
