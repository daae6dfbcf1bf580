"""What the commands that design gains share."""

from typing import TYPE_CHECKING

from loopwright._base.errors import InputError

if TYPE_CHECKING:
    from loopwright.plants.transfer import TransferFunction
    from loopwright.tuners.frequency import Margins

MODEL_HELP = "A file from identify, a mapping, or an expression such as 'exp(-2s)/(10s+1)'."


def linear_model(text: str) -> "TransferFunction":
    from loopwright.plants.models import transfer_function_of

    try:
        return transfer_function_of(text)
    except InputError as error:
        raise InputError(f"--model: {error}") from None


def describe_margins(margins: "Margins") -> str:
    return (
        f"{'stable' if margins.stable else 'UNSTABLE'}: gain margin {margins.gm:.3g}, phase margin "
        f"{margins.pm:.1f}°, delay margin {margins.dm:.3g} s, "
        f"Ms {margins.ms:.3g}, Mt {margins.mt:.3g}"
    )
