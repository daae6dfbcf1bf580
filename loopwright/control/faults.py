"""How old a loop's fault is. Faults that keep coming add up, and a single one is forgotten."""

import math

from loopwright._base.jit import Record, kernel
from loopwright.control.state import FaultAge, Latch

# A second of health makes up for this many of a fault, so more than about a quarter adds up.
FORGIVENESS = 0.3

_SLACK = 1e-9  # s; a sum of scan periods may fall short of a delay by rounding


@kernel
def _proving_time(loop: Record) -> float:
    return float(max(loop.fault_delay, loop.max_step))


@kernel
def age_fault(loop: Record, is_faulty: bool, now: float) -> None:
    """Bring `loop.fault` up to date. A standing fault has lasted through scans that skip this."""
    if loop.fault == FaultAge.NONE.value:
        if not is_faulty:
            return
        sound = now - loop.sound_since
        loop.fault_time = max(0.0, loop.fault_time - FORGIVENESS * sound)
        loop.relapsed = sound < _proving_time(loop)
        loop.fault = FaultAge.YOUNG.value
    elif loop.fault != FaultAge.PROVING.value:
        # Bounded, so that after the longest fault one busy scan is harmless again.
        most = loop.fault_delay + (loop.period if loop.fault == FaultAge.YOUNG.value else 0.0)
        loop.fault_time = min(loop.fault_time + now - loop.sound_since, most)
        loop.sound_since = now

    if is_faulty:
        loop.sound_since = now
        if loop.fault_time + _SLACK >= loop.fault_delay:
            loop.fault = FaultAge.LASTING.value
            if loop.latching:
                has_value = not math.isnan(loop.safe_output)
                loop.latch = Latch.SAFE_DUE.value if has_value else Latch.MANUAL_DUE.value
        return
    is_proven = not loop.relapsed or now - loop.sound_since + _SLACK >= _proving_time(loop)
    is_over = loop.fault == FaultAge.YOUNG.value or is_proven
    loop.fault = FaultAge.NONE.value if is_over else FaultAge.PROVING.value
