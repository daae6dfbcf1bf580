"""What is valid in a configuration, but seldom meant on a real plant."""

from collections.abc import Iterator

from loopwright.config.file import Config
from loopwright.config.scenario import LoopEvent
from loopwright.drivers.signals import Scaling

_MOST_NAMES = 5


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def cautions(config: Config) -> Iterator[str]:
    """Warnings for `check` and `run`."""
    real = {name: loop for name, loop in config.loops.items() if loop.pv and loop.is_ours}
    events = [event for event in config.scenario if isinstance(event, LoopEvent)]
    if driven := list(dict.fromkeys(event.loop for event in events if event.loop in real)):
        yield (
            f"the scenario acts on the real output of {_listed(driven)}, again at every start; "
            "'run --no-scenario' leaves it out"
        )
    yield from config.recording_warnings
    zeroed = []
    for name, loop in real.items():
        for key, source in loop.sources.items():
            if source.loop and not config.loops[source.loop].pv:
                yield (
                    f"loops.{name}.{key}: {source.loop} is simulated, so a made-up signal moves "
                    "a real valve"
                )
        if (tag := loop.setpoint_tag) and not loop.setpoint_problem(Scaling(tag).to_engineering(0)):
            zeroed.append(name)
    if zeroed:
        yield (
            f"the set-point tag of {_listed(zeroed)} may read zero after its device restarts, and "
            "that would be taken; 'setpoint_limits' can refuse it"
        )
