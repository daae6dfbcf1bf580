"""One long run, judged by its expectations, in virtual or in real time."""

import dataclasses
import random
import resource
import sys
from collections.abc import Callable
from pathlib import Path

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.config.file import Config
from loopwright.engine.simulation import Simulation
from loopwright.hil.bench import Bench
from loopwright.hil.judge import Judge
from loopwright.hil.results import RunResult
from loopwright.plants.ranges import drawn
from loopwright.plants.rows import ACTUAL, row_width
from loopwright.records.plot import Envelope
from loopwright.runtime.scan.live_scan import LiveScan

# Told the seconds done and the failures so far; returns whether to go on.
Progress = Callable[[float, int], bool]

_LOOP_SCANS_PER_SLICE = 2_000_000  # about a tenth of a second


def varied(config: Config, seed: int | None) -> tuple[Config, dict[str, float]]:
    """The configuration of one run of a campaign, and the parameters that were drawn for it."""
    if seed is None:
        return config, {}
    plants, parameters = {}, dict[str, float]()
    for name, plant in config.plants.items():
        draw = random.Random(f"{seed} {name}")
        plant = plant.reseeded(draw.getrandbits(63))
        plants[name] = drawn(
            plant, config.campaign.get(name, {}), draw.uniform, parameters, f"{name}."
        )
    return dataclasses.replace(config, plants=plants, seed=seed), parameters


def soak_virtual(
    config: Config, duration: float, seed: int | None, progress: Progress = lambda *_: True
) -> RunResult:
    config, parameters = varied(config, seed)
    simulation = Simulation(config)
    engine, scans = simulation.engine, simulation.scans_in(duration)
    judge, envelope = Judge(config, engine.names, engine.player), Envelope(len(engine.names))
    at_a_time = max(1, _LOOP_SCANS_PER_SLICE // len(engine.names))
    while simulation.tick < scans and progress(simulation.tick * engine.period, judge.failures):
        simulation.advance(min(at_a_time, scans - simulation.tick), [judge.add, envelope.add])
    engine.tunings.end()
    return RunResult(
        seed,
        simulation.tick * engine.period,
        simulation.tick == scans,
        judge.findings(),
        engine.summary(),
        parameters,
        overview=envelope.rows(),
        moments=judge.moments,
    )


def resident_megabytes() -> float:
    """The memory in use now; where that cannot be had, the most that has been in use."""
    if (statm := Path("/proc/self/statm")).exists():
        return int(statm.read_text().split()[1]) * resource.getpagesize() / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


async def soak_real_time(
    config: Config, duration: float, seed: int | None, progress: Progress
) -> RunResult:
    """Loops with tags talk to their own plants over loopback. No real device is touched."""
    config, parameters = varied(config, seed)
    loops = {name: loop for name, loop in config.loops.items() if loop.plant}
    if not loops:
        raise InputError(f"{config.source}: no loop has a 'plant', so there is nothing to soak")
    used = {tag.device for loop in loops.values() for tag in loop.tags.values()}
    config = dataclasses.replace(
        config,
        loops=loops,
        devices={name: device for name, device in config.devices.items() if name in used},
        heartbeats=tuple(beat for beat in config.heartbeats if beat.tag.device in used),
    )
    bench, memory = Bench(config, may_be_empty=True), list[float]()
    async with bench.serving(free_ports=True) as served:
        live = LiveScan(served)
        names = live.engine.names
        judge, envelope = Judge(config, names, live.engine.player), Envelope(len(names))
        truths = [
            (row_width(names.index(n)) + ACTUAL, bench.plants[str(loop.plant)])
            for n, loop in bench.loops.items()
        ]

        def observe(row: Floats) -> None:
            bench.start_clock()
            for column, plant in truths:
                row[column] = plant["output"]
            judge.add(row)
            envelope.add(row)
            if not memory and row[0] >= duration / 4:  # buffers have filled by now
                memory.append(resident_megabytes())
            if not progress(float(row[0]), judge.failures):
                live.stop()

        live.row_sinks.append(observe)
        await live.run(duration)
    summary, done = live.summary(), (live.count + live.missed) * config.scan.period
    summary["memory_mb"] = {"early": memory[0] if memory else None, "end": resident_megabytes()}
    return RunResult(
        seed,
        done,
        done >= duration - 1e-9,
        judge.findings(),
        summary.pop("loops"),
        parameters,
        summary,
        envelope.rows(),
        judge.moments,
    )
