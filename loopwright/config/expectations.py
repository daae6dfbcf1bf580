"""What a soak test or a bench expects of a run, as users write it."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from loopwright._base.settings import Duration, Integer, NonNegative, Positive, Settings, Text

Count = Annotated[Integer, Field(ge=0)]

CHECKS = (
    "max_error",
    "max_overshoot",
    "max_settling_time",
    "max_iae",
    "max_travel",
    "max_reversals",
    "mode",
    "max_time_to_safe",
    "max_missed_scans",
)


class Expectation(Settings):
    loop: Text | None = None
    start: Duration = Field(0.0, alias="from")
    to: Duration | None = None
    grace: Duration = 0.0
    band: Positive | None = None
    max_error: NonNegative | None = None
    max_overshoot: NonNegative | None = None  # percent
    max_settling_time: Duration | None = None
    max_iae: NonNegative | None = None
    max_travel: NonNegative | None = None
    max_reversals: Count | None = None
    mode: Literal["auto", "manual", "hold", "safe", "track", "tune"] | None = None
    max_time_to_safe: Duration | None = None
    max_missed_scans: Count | None = None

    @property
    def checks(self) -> list[str]:
        return [key for key in CHECKS if getattr(self, key) is not None]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if not self.checks:
            yield "loop", f"nothing is expected; add one of {', '.join(CHECKS)}"
        elif self.loop is None and self.checks != ["max_missed_scans"]:
            yield "loop", "this key is required"
        if self.to is not None and self.to <= self.start:
            yield "to", "must be later than 'from'"
        if self.max_settling_time is not None and self.band is None:
            yield "band", "this key is required: the error that counts as settled"
        if self.grace and self.max_error is None and self.mode is None:
            yield "grace", "applies only to max_error and mode"
