"""What the commands that design gains share."""

from typing import TYPE_CHECKING

from loopwright._base.errors import InputError

if TYPE_CHECKING:
    from loopwright.tuners.frequency import Margins
    from loopwright.tuners.known_model import KnownModel

MODEL_HELP = "A file from identify, a mapping, or an expression such as 'exp(-2s)/(10s+1)'."


def model_of(text: str) -> "KnownModel":
    from loopwright.tuners.known_model import known_model

    try:
        return known_model(text)
    except InputError as error:
        raise InputError(f"--model: {error}") from None


def describe_margins(margins: "Margins") -> str:
    return (
        f"{'stable' if margins.stable else 'UNSTABLE'}: gain margin {margins.gm:.3g}, phase margin "
        f"{margins.pm:.1f}°, delay margin {margins.dm:.3g} s, "
        f"Ms {margins.ms:.3g}, Mt {margins.mt:.3g}"
    )
