"""A request to tune a running loop, as users write it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from loopwright._base.errors import InputError
from loopwright._base.settings import Number, Positive, PositiveDuration, Settings

if TYPE_CHECKING:
    from loopwright.tuners.tuning import Wishes


class AutotuneSettings(Settings):
    method: Literal["relay", "step", "setpoint"] = "relay"
    form: Literal["pi", "pid"] = "pi"
    amplitude: Positive | None = None
    setpoint_step: Number | None = None
    max_deviation: Positive | None = None
    rule: str = "robust"
    ms: Annotated[Number, Field(gt=1)] | None = None
    max_noise_gain: Positive | None = None
    tau_c: PositiveDuration | None = None
    apply: bool = False
    timeout: PositiveDuration | None = None
    probation: PositiveDuration | None = None

    @property
    def wishes(self) -> "Wishes":
        # A configuration without an autotune does not pay for loading the rules.
        from loopwright.tuners.rules.rule import Knobs
        from loopwright.tuners.tuning import Wishes

        return Wishes(self.rule, self.form, self.ms, self.max_noise_gain, Knobs(self.tau_c))

    def conflicts(self) -> Iterator[tuple[str, str]]:
        try:
            self.wishes.checked_form()
        except InputError as error:
            yield "rule", str(error)
        if self.setpoint_step is not None:
            if self.method != "setpoint":
                yield "setpoint_step", "is for 'method: setpoint'"
            elif not 0 < abs(self.setpoint_step) < (self.max_deviation or float("inf")):
                yield "setpoint_step", "must be other than 0, and smaller than max_deviation"
