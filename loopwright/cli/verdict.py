"""The end of a judged run, for `soak` and `plant`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.cli.common import note, print_json

if TYPE_CHECKING:
    from loopwright.hil.report import Report

JunitFile = Annotated[Path | None, typer.Option(metavar="XML", help="Also write JUnit XML here.")]
ReportFolder = Annotated[Path, typer.Option(metavar="FOLDER", help="Where the report goes.")]

_MOST_LINES = 30


def deliver(report: "Report", folder: Path, junit: Path | None, json: bool) -> None:
    """Write and show the report, and exit with 1 unless it passed."""
    report.write(folder, junit)
    for findings in zip(*(run.findings for run in report.runs), strict=True):
        if all(finding.status == "skipped" for finding in findings):
            note(f"warning: {findings[0].name} had nothing to judge")
    if json:
        print_json(report.as_document())
    else:
        _print(report, folder)
    raise typer.Exit(0 if report.passed else 1)


def _print(report: "Report", folder: Path) -> None:
    lines = []
    for run in report.runs:
        for place, finding in enumerate(run.findings):
            if finding.status == "failed":
                seed = "" if run.seed is None else f"[{run.title}] "
                plot = f"; see {run.plots[place]}" if place in run.plots else ""
                lines.append(f"FAILED {seed}{finding.message}{plot}")
            elif finding.status == "passed" and len(report.runs) == 1:
                lines.append(f"ok     {finding.message}")
    lines.sort(key=lambda line: not line.startswith("FAILED"))
    for line in lines[:_MOST_LINES]:
        typer.echo(line)
    if len(lines) > _MOST_LINES:
        typer.echo(f"... and {len(lines) - _MOST_LINES} more")
    if seeds := [run.seed for run in report.runs if run.failures and run.seed is not None]:
        typer.echo(f"To repeat one run: --runs 1 --seed {seeds[0]}")
    if report.runs and (scan := report.runs[0].extras.get("scan")):
        memory = report.runs[0].extras["memory_mb"]
        growth = memory["end"] - (memory["early"] or memory["end"])
        typer.echo(
            f"{scan['count']} scans, {scan['missed']} missed; memory grew by {growth:.2f} MB"
        )
    typer.echo(f"{report.verdict}: {report.tally}. See {folder / 'report.html'}")
