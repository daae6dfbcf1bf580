"""The plants on which candidates are tried. Horizon and step come from the model."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats, Records
from loopwright.control.settings import ControllerSettings
from loopwright.plants.bank import PlantBank
from loopwright.plants.models import LinearModel
from loopwright.plants.settings import Mismatch, PlantSettings
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import Response, direction, filtered, upright
from loopwright.tuners.responses import (
    StepResponse,
    Trial,
    Upset,
    fine_step,
    ideal_plant,
    step_response,
    stepped_loops,
    time_scale,
)
from loopwright.tuners.robust import DEFAULT_MS, Designer, design_robust
from loopwright.tuners.search.goal import Goal, Subject
from loopwright.tuners.search.scoring import FIGURES, IAE, ITSE, OVERSHOOT, score
from loopwright.tuners.tuning import ASSUMED_DELAY_NOTE, missing_delay

_CURVE = np.dtype([("frequency", "f8"), ("value", "c16"), ("phase", "f8"), ("start", "f8")])
_STEPS = 3000  # at most, for a continuous controller
_MOST_SCANS = 20_000
_LONGEST_CHECK = 50  # horizons
_SETTLED = 2e-3  # of the largest error
_USUAL_MOVE = 0.1  # of the output's span


class Arena:
    def __init__(self, subject: Subject, goal: Goal) -> None:
        self.subject, self._goal = subject, goal
        sampled = upright(subject.model, subject.scan / 2)
        assumed = missing_delay(sampled) if subject.plant is None else 0.0
        self.warnings = [ASSUMED_DELAY_NOTE.format(assumed)] if assumed else []
        self.model = upright(sampled, assumed)
        self._factors = _corners(goal.mismatch / 100, subject.plant)
        self.models = [self.model.mismatched(**factors) for factors in self._factors]
        seen = [filtered(model, subject.controller) for model in self.models]
        self.reference = _reference(seen[0], goal)
        self.frequency = Designer(seen[:1], DEFAULT_MS, math.inf).frequency
        self._responses = [Response(model) for model in seen]
        self._curves = self._sampled_curves()
        self.horizon, self.step = self._timing(seen[0])
        self._upsets: list[Upset] = [goal.response]
        if goal.max_overshoot is not None and goal.response == "load":
            self._upsets.append("setpoint")
        self._check_step()
        self._banks: dict[int, tuple[PlantBank, Records, Floats]] = {}

    def _sampled_curves(self) -> Records:
        dense = self.frequency * np.geomspace(1 / 100, 30, 500)
        grid = np.union1d(self._responses[0].grid(10), dense)
        curves = np.zeros((len(self._responses), len(grid)), _CURVE)
        for curve, response in zip(curves, self._responses, strict=True):
            curve["frequency"], curve["start"] = grid, response.start
            curve["value"], curve["phase"] = response.at(grid), response.phase(1j * grid)
        return curves

    def _timing(self, model: TransferFunction) -> tuple[float, float]:
        response = step_response(model, self.reference, "load")
        error = abs(response.error)
        horizon = 2 * float(response.time[np.flatnonzero(error > _SETTLED * error.max())[-1]])
        if self.subject.plant:
            return horizon, max(self.subject.scan, horizon / _MOST_SCANS)
        fine = fine_step(time_scale(model, self.reference), model.delay)
        return horizon, max(3 * fine, horizon / _STEPS)

    def size(self, upset: Upset) -> float:
        """By default, an upset that the valve answers with a tenth of its span."""
        subject = self.subject
        if subject.step and upset == self._goal.response:
            return subject.step
        if subject.plant is None:
            return 1.0
        low, high = subject.plant.valve.limits or subject.limits
        move = _USUAL_MOVE * (high - low if high - low < math.inf else 100)
        upwards = high - subject.plant.initial.input >= 2 * move
        move = move if upwards else -move
        if upset == "load":
            return -move
        gain = 1 / self.reference.gains.kp if self.model.integrators else self._static_gain()
        return move * gain * direction(subject.model)

    def _check_step(self) -> None:
        subject = self.subject
        if subject.plant and subject.step:
            gain = self._static_gain() * direction(subject.model)
            move = -subject.step if self._goal.response == "load" else subject.step / gain
            needed = subject.plant.initial.input + move
            for low, high in filter(None, (subject.plant.valve.limits, subject.limits)):
                if not low < needed < high:
                    raise InputError(
                        f"--step: it takes an output of {needed:.4g} to answer this, and the "
                        f"limits are {low:g} to {high:g}"
                    )

    def _static_gain(self) -> float:
        return math.inf if self.model.integrators else self.model.num[-1] / self.model.den[-1]

    def _plants(self) -> list[PlantSettings]:
        if not (plant := self.subject.plant):
            return [ideal_plant(model, self.step) for model in self.models]
        # All candidates meet the same noise and wander, so that luck cannot win.
        sensor = plant.sensor.model_copy(update={"seed": plant.sensor.seed or 0})
        own, alone = vars(plant.mismatch), {"sensor": sensor, "input": None, "load": None}
        return [
            plant.model_copy(
                update=alone | {"mismatch": Mismatch(**{k: v * own[k] for k, v in f.items()})}
            )
            for f in self._factors
        ]

    def _acting(self, controller: ControllerSettings) -> ControllerSettings:
        direct = self.subject.plant and direction(self.subject.model) < 0
        return controller.model_copy(update={"action": "direct"}) if direct else controller

    def _run(
        self, controllers: Sequence[ControllerSettings], upset: Upset, horizon: float
    ) -> Floats:
        if (count := len(controllers)) not in self._banks:
            named = {str(n): plant for n, plant in enumerate(self._plants() * count)}
            recording = self.subject.recording
            recordings = dict.fromkeys(named, recording) if recording else {}
            bank = PlantBank(named, self.step, recordings=recordings)
            self._banks[count] = bank, bank.records.copy(), bank.pool.copy()
        bank, bank.records[:], bank.pool[:] = self._banks[count]
        each = [self._acting(controller) for controller in controllers for _ in self.models]
        size, subject = self.size(upset), self.subject
        loops = stepped_loops(bank, each, upset, size, subject.limits, subject.rate_limit)
        figures = score(
            loops,
            bank.records,
            bank.pool,
            self._curves,
            self._responses[0].unstable_poles,
            float(size),
            max(10, math.ceil(horizon / self.step)),
            math.nan if subject.plant else self._static_gain(),
        )
        worst: Floats = figures.reshape(count, -1, len(FIGURES)).max(axis=1)
        return np.nan_to_num(worst, nan=1e100, posinf=1e100)

    def figures(self, controllers: Sequence[ControllerSettings]) -> Floats:
        """A row of `FIGURES` for each reverse-acting controller: the worst over the mismatch."""
        rows = [self._run(controllers, upset, self.horizon) for upset in self._upsets]
        rows[0][:, OVERSHOOT] = rows[-1][:, OVERSHOOT]
        return rows[0]

    def response(self, controller: ControllerSettings) -> StepResponse:
        """On the nominal plant."""
        upset, subject = self._goal.response, self.subject
        trial = Trial(
            self._plants()[0],
            self._acting(controller),
            upset,
            self.step,
            self.size(upset),
            subject.limits,
            subject.rate_limit,
            subject.recording,
        )
        return trial.run_until(self.horizon)

    def final_figures(self, controller: ControllerSettings) -> Floats:
        """Like `figures`, but a linear loop gets a finer step and runs until it has settled."""
        row: Floats = self.figures([controller])[0]
        if self.subject.plant is None and not controller.aznpic:
            found = {
                upset: [step_response(m, controller, upset).performance() for m in self.models]
                for upset in self._upsets
            }
            integrals = [dataclasses.astuple(p)[: ITSE + 1] for p in found[self._goal.response]]
            row[IAE : ITSE + 1] = np.max(integrals, axis=0)
            if "setpoint" in found:
                row[OVERSHOOT] = max(each.overshoot for each in found["setpoint"])
        elif "setpoint" in self._upsets:  # a slow loop may peak after the horizon
            own = step_response(self.model, controller, "setpoint").time[-1]
            horizon = min(max(self.horizon, own), _LONGEST_CHECK * self.horizon)
            row[OVERSHOOT] = self._run([controller], "setpoint", horizon)[0, OVERSHOOT]
        return row


def _corners(share: float, plant: PlantSettings | None) -> list[dict[str, float]]:
    """The nominal process, then each combination of too much and too little."""
    keys = ["gain", "delay", *["tau"] * (plant is None or isinstance(plant.model, LinearModel))]
    corners = itertools.product((1 - share, 1 + share), repeat=len(keys)) if share else ()
    return [dict(zip(keys, each, strict=True)) for each in [(1.0,) * len(keys), *corners]]


def _reference(model: TransferFunction, goal: Goal) -> ControllerSettings:
    """The default PI design, which sets the scales. Some processes need a looser one, or a PID."""
    for form in dict.fromkeys(["pi", goal.form]):
        for ms in (min(DEFAULT_MS, goal.max_ms or math.inf), DEFAULT_MS, 2.5, 5, 20):
            with contextlib.suppress(InputError):
                return design_robust([model], form, ms).model_copy(update={"b": 1.0})
    raise InputError(f"no {goal.form.upper()} was found that makes this process stable")
