"""An account of what changes of kp have stored in the integral, so that they can be taken back.

The last change is kept by itself, and those before it as one sum. Integral action makes up for
all of them alike: `unabsorbed` is the share that it has not made up for yet.
"""

import math

from loopwright._base.jit import Record, kernel
from loopwright.control.law import clamp

_AFTER_TI = math.exp(-1.0)


@kernel
def is_recent(loop: Record) -> bool:
    """Whether integral action has had less than ti to make up for the last change."""
    return bool(loop.unabsorbed > _AFTER_TI)


@kernel
def enter(loop: Record, step: float, stored: float, size: float) -> None:
    """Note a `step` of the gain, whose undoing may move a free output by at most `size`."""
    loop.earlier_step += loop.last_step
    loop.earlier_stored += loop.last_stored
    loop.last_step, loop.last_stored, loop.last_size = step, stored, size


@kernel
def bring_up_to_date(loop: Record) -> None:
    """Call it before each change."""
    left = loop.unabsorbed
    if not is_recent(loop):
        enter(loop, 0.0, 0.0, 0.0)
    loop.earlier_step *= left
    loop.earlier_stored *= left
    loop.last_stored *= left
    loop.unabsorbed = 1.0


@kernel
def _share_undone(earlier_step: float, step: float) -> float:
    return clamp(-step / earlier_step, 0.0, 1.0) if earlier_step != 0.0 else 0.0


@kernel
def take_back_last(loop: Record, gain: float) -> tuple[float, float]:
    """As far as `gain` undoes it. Returns the gain at which that ends, and that part's size."""
    share = _share_undone(loop.last_step, gain - loop.gain)
    reached = gain if 0.0 < share < 1.0 else loop.gain - share * loop.last_step
    size = share * loop.last_size
    loop.integral -= share * loop.last_stored
    loop.last_step *= 1.0 - share
    loop.last_stored *= 1.0 - share
    loop.last_size -= size
    return reached, size


@kernel
def take_back_earlier(loop: Record, step: float) -> None:
    share = _share_undone(loop.earlier_step, step)
    loop.integral -= share * loop.earlier_stored
    loop.earlier_step *= 1.0 - share
    loop.earlier_stored *= 1.0 - share
