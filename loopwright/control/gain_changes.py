"""What a change of gains does to the law's memory.

A free loop keeps its output: the integral takes up the difference. Any other must `restate` its
memory as if it had had the new gains all along, and its output eases to what they ask for.
"""

import math

from loopwright._base.jit import Record, kernel
from loopwright.control import law, retunes
from loopwright.control.state import Handover


@kernel
def _proportional(loop: Record) -> float:
    error = law.outside_deadband(loop, loop.last_sp - loop.filtered)
    return float(loop.gain * error * (1.0 + loop.boost))


@kernel
def asked(loop: Record) -> float:
    """What the law asks for at the error of its last step, before any limit."""
    return float(loop.integral + _proportional(loop) + loop.derivative + loop.sum_term)


@kernel
def is_free(loop: Record) -> bool:
    """Whether the output is the law's own, and arrives."""
    return bool(loop.handover <= Handover.PAUSED.value and not law.is_held_back(loop))


@kernel
def may_store(loop: Record) -> bool:
    """Whether a schedule's change may be stored. Soon after another, its noise would add up."""
    return bool(is_free(loop) and not (retunes.is_recent(loop) or loop.fixed_bias))


@kernel
def rebase(loop: Record, before: float, gain: float) -> None:
    """Take a schedule's `gain` and go on asking for `before`, as after a bumpless takeover."""
    if gain != loop.gain:
        retunes.bring_up_to_date(loop)
        loop.gain = gain
        loop.scaled, loop.lent, loop.bridged = -_proportional(loop), 0.0, 0.0
    loop.integral += before - asked(loop)


@kernel
def _rescale(loop: Record, gain: float) -> None:
    grown = loop.scaled * (gain / loop.gain - 1.0)
    loop.integral += grown
    loop.scaled += grown
    loop.gain = gain


@kernel
def lend(loop: Record, before: float, gain: float) -> None:
    """Like `rebase`, but repaid over ti, or a ripple's changes would add up to an offset.

    Call it once for each step of the law.
    """
    share = min(1.0, loop.period * loop.reset_rate)
    repaid = loop.lent * share
    _rescale(loop, gain)
    added = before - asked(loop)
    # No free output ripples by more. Repaying a real upset's loan would double the integral action.
    is_ripple = abs(_proportional(loop)) <= 0.5 * (loop.high - loop.low)
    loop.lent += (added if is_ripple else 0.0) - repaid
    loop.integral += added - repaid
    loop.bridged += added - repaid - loop.bridged * share  # integral action makes up for it too


@kernel
def restate(loop: Record, before: float, gain: float, least_way: float) -> None:
    """Take `gain` and store nothing. The output eases as fast as if it had `least_way` to go."""
    is_running = loop.handover <= Handover.PAUSED.value
    if gain != loop.gain and is_running:
        if law.is_held_back(loop):
            retunes.bring_up_to_date(loop)
        loop.derivative *= gain / loop.gain
        loop.sum_term *= gain / loop.gain
        loop.error_sum *= gain / loop.gain
    _rescale(loop, gain)
    loop.integral -= loop.bridged
    loop.lent = loop.bridged = 0.0
    if is_running:  # else the next takeover starts from the output
        _ease(loop, before, least_way)


@kernel
def _ease(loop: Record, before: float, least_way: float) -> None:
    """Bridge the jump from `before` to what is asked for now, as far as no limit hides it."""
    jump = law.clamp(asked(loop), loop.low, loop.high) - law.clamp(before, loop.low, loop.high)
    if jump == 0.0:
        return
    if loop.easing == 0.0:
        behind = law.clamp(loop.out + loop.cut, loop.low, loop.high) - loop.out  # by the rate limit
        jump = 0.0 if (jump + behind) * behind > 0.0 else jump + behind
        loop.easing_step = 0.0
    loop.easing -= jump
    # Within ti, or integral action would work against it.
    pace = max(1.0 / (law.EASING_PERIODS * loop.period), loop.reset_rate)
    loop.easing_step = max(loop.easing_step, pace * max(abs(loop.easing), least_way))
    loop.shaped |= loop.easing != 0.0


@kernel
def _undo(loop: Record, before: float, gain: float) -> float:
    """Go as far to `gain` as that undoes the last change. Returns the output's move."""
    start = asked(loop)
    reached, size = retunes.take_back_last(loop, gain)
    _rescale(loop, reached)
    move = law.clamp(asked(loop) - start, -size, size)
    loop.integral += before + move - asked(loop)
    if move != 0.0:
        _ease(loop, before, 0.0)
    return move


@kernel
def _keep(loop: Record, before: float, gain: float) -> None:
    """Take `gain` and go on asking for `before`."""
    step, start, integral = gain - loop.gain, asked(loop), loop.integral
    _rescale(loop, gain)
    stored = start - asked(loop)
    retunes.enter(loop, step, stored, abs(loop.integral + stored - integral))
    loop.integral += before - asked(loop)
    loop.lent = loop.bridged = 0.0


@kernel
def _store_nothing(loop: Record, before: float, gain: float) -> None:
    """Restate, and take back what the changes that `gain` undoes have stored."""
    old, start = loop.gain, asked(loop)
    reached, _ = retunes.take_back_last(loop, gain)
    retunes.take_back_earlier(loop, gain - reached)
    restate(loop, before, gain, 0.0)
    if gain != reached:
        size = abs((asked(loop) - start) * (gain - reached) / (gain - old))
        retunes.enter(loop, gain - reached, 0.0, size)


@kernel
def retune(loop: Record, before: float, gain: float) -> None:
    """Take a gain from an operator or a tuner. The law asked for `before` with its old settings."""
    is_limited = loop.cut != 0.0 or loop.held_further_in
    keeps = loop.handover <= Handover.PAUSED.value and not (is_limited or loop.fixed_bias)
    if gain != loop.gain:
        retunes.bring_up_to_date(loop)
        if keeps:
            move = _undo(loop, before, gain)
            before += move
            keeps = move == 0.0 or loop.low <= before <= loop.high  # else it is back at a limit
    if not keeps:
        _store_nothing(loop, before, gain)
    elif gain != loop.gain:
        _keep(loop, before, gain)
    else:
        loop.integral += before - asked(loop)


@kernel
def span_of(loop: Record) -> float:
    """The output's span, or without limits its size."""
    return float(loop.high - loop.low if math.isfinite(loop.high - loop.low) else abs(loop.out))
