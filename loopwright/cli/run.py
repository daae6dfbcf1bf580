"""`loopwright run`"""

from typing import Annotated

import typer

from loopwright.cli.common import (
    DEFAULT_REPORTS,
    ConfigFile,
    Json,
    OptionalDuration,
    Reports,
    TraceFile,
    check_targets,
    note,
    print_json,
    seconds_of,
)


def run(
    config: ConfigFile,
    duration: OptionalDuration = None,
    out: TraceFile = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Compute everything and write nothing.")
    ] = False,
    reports: Reports = DEFAULT_REPORTS,
    json: Json = False,
) -> None:
    """Control in real time. At the end, outputs go to their safe values."""
    import asyncio
    import contextlib

    from loopwright.cli.live import print_run, run_live
    from loopwright.runtime.config import load_config
    from loopwright.runtime.instance import exclusive
    from loopwright.runtime.scanner import Scanner

    seconds = None if duration is None else seconds_of("--duration", duration)
    check_targets(config, out)
    checked = load_config(config)

    async def control() -> Scanner:
        scanner = Scanner(checked, shadow=shadow)
        scanner.engine.reports = reports
        await run_live(scanner, seconds, out)
        return scanner

    if shadow:
        note("Shadow run: nothing is written to any device.")
    with contextlib.nullcontext() if shadow else exclusive(checked):
        scanner = asyncio.run(control())
    if json:
        print_json(scanner.summary())
    else:
        print_run(scanner.summary(), checked.scan.period)
    raise typer.Exit(1 if scanner.unsafe else 0)
