"""`loopwright soak`"""

from pathlib import Path
from typing import Annotated

import typer

from loopwright._base.errors import InputError
from loopwright._base.units import format_duration
from loopwright.cli.common import ConfigFile, Duration, Json, check_targets, note, seconds_of, warn
from loopwright.cli.progress import ProgressLine
from loopwright.cli.verdict import JunitFile, ReportFolder, deliver


def soak(
    config: ConfigFile,
    duration: Duration,
    runs: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="Run a campaign, with drawn parameters.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Of the first run. Default: 1.")] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="At the clock's pace, over loopback sockets.")
    ] = False,
    jobs: Annotated[int | None, typer.Option(min=1, max=1024, help="Default: all cores.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster.")
    ] = None,
    reports: ReportFolder = Path("soak-report"),
    junit: JunitFile = None,
    json: Json = False,
) -> None:
    """Long or many runs, judged by the file's expectations. Exits 1 if one is broken."""
    import asyncio
    import gc

    from loopwright.config.file import load_config
    from loopwright.hil.campaign import run_campaign
    from loopwright.hil.report import Report
    from loopwright.hil.soak import soak_real_time, soak_virtual

    seconds = seconds_of("--duration", duration)
    if real_time and ((runs or 1) > 1 or scheduler):
        raise InputError("--real-time makes one run, on this machine")
    reports.mkdir(parents=True, exist_ok=True)
    check_targets(config, junit)
    checked = load_config(config)
    warn(checked.recording_warnings)
    if not checked.expectations:
        note("warning: the file has no 'expect', so nothing can fail")
    for name in (name for name, loop in checked.loops.items() if not loop.plant):
        note(f"warning: loop {name} has no plant and is left out")
    first = 1 if seed is None and (runs or scheduler) else seed
    report = Report(checked, runs or 1)

    with ProgressLine().shown() as line:

        def progress(done: float, failures: int) -> bool:
            return line.show(done / seconds, f"{format_duration(done)}, {failures} failed")

        def go_on() -> bool:
            failed = sum(not run.passed for run in report.runs)
            return line.show(
                len(report.runs) / (runs or 1), f"{len(report.runs)} runs, {failed} failed"
            )

        if real_time:
            gc.freeze()
            report.add(asyncio.run(soak_real_time(checked, seconds, first, progress)))
        elif first is None or ((runs or 1) == 1 and not scheduler):
            report.add(soak_virtual(checked, seconds, first, progress))
        else:
            seeds = range(first, first + (runs or 1))
            for result in run_campaign(checked, seconds, seeds, go_on, jobs, scheduler):
                report.add(result)
        deliver(report, reports, junit, json)
