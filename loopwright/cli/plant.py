"""`loopwright plant`"""

from typing import Annotated

import typer

from loopwright.cli.common import ConfigFile, Json, OptionalDuration, note, print_json, seconds_of


def plant(
    config: ConfigFile,
    duration: OptionalDuration = None,
    host: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Listen here, not on loopback. Anyone there can write."
        ),
    ] = None,
    serial: Annotated[
        str | None,
        typer.Option(
            metavar="PORT", help="Serve Modbus RTU on this real port, not on a virtual one."
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Serve the simulated plants as devices, in real time."""
    import asyncio
    import contextlib

    from loopwright.hil.bench import Bench
    from loopwright.runtime.config import load_config
    from loopwright.runtime.interrupts import stop_on_signals

    seconds = None if duration is None else seconds_of("--duration", duration)
    bench = Bench(load_config(config))
    bench.journal.listeners.append(lambda e: note(f"{e.time:g} s {e.subject}: {e.message}"))

    async def serve() -> None:
        stopped = asyncio.Event()
        with stop_on_signals(stopped.set):
            async with bench.serving(host, serial):
                for address in bench.addresses:
                    note(f"Serving {address}")
                for name, loop in bench.loops.items():
                    assert loop.pv and loop.out
                    places = f"measurement at {loop.pv.location()}, valve at {loop.out.location()}"
                    note(f"  {loop.plant} ({name}): {places}")
                note("Ready. Ctrl-C stops.")
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stopped.wait(), seconds)

    asyncio.run(serve())
    if json:
        fields = ("demand", "position", "output")
        plants = {n: {f: float(bench.plants[n][f]) for f in fields} for n in bench.plants.index}
        print_json({"plants": plants})
