"""`loopwright run`"""

import typer

from loopwright.cli.common import (
    ConfigFile,
    Json,
    OptionalDuration,
    TraceFile,
    check_targets,
    print_json,
    seconds_of,
)


def run(
    config: ConfigFile, duration: OptionalDuration = None, out: TraceFile = None, json: Json = False
) -> None:
    """Control in real time. At the end, outputs go to their safe values."""
    import asyncio

    from loopwright.cli.live import print_run, run_live
    from loopwright.runtime.config import load_config
    from loopwright.runtime.scanner import Scanner

    seconds = None if duration is None else seconds_of("--duration", duration)
    check_targets(config, out)
    checked = load_config(config)

    async def control() -> Scanner:
        scanner = Scanner(checked)
        await run_live(scanner, seconds, out)
        return scanner

    scanner = asyncio.run(control())
    if json:
        print_json(scanner.summary())
    else:
        print_run(scanner.summary(), checked.scan.period)
    raise typer.Exit(1 if scanner.unsafe else 0)
