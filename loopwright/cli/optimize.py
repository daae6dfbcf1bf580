"""`loopwright optimize`"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from loopwright._base.errors import InputError, quote
from loopwright.cli.common import (
    Json,
    PlotFile,
    Scan,
    check_targets,
    flow,
    print_json,
    print_table,
    value_option,
    warn,
)
from loopwright.cli.design import MODEL_HELP, describe_margins, model_of
from loopwright.cli.progress import ProgressLine

if TYPE_CHECKING:
    from loopwright.tuners.search.search import Found, Point


def optimize(
    model: Annotated[str | None, typer.Option(metavar="M", help=MODEL_HELP)] = None,
    form: Annotated[Literal["pi", "pid"], typer.Option(case_sensitive=False)] = "pi",
    objective: Annotated[
        Literal["iae", "ise", "itae", "itse", "itae+ms", "itse+ms", "ms+mt"],
        typer.Option(case_sensitive=False, help="What to make small."),
    ] = "iae",
    response: Annotated[Literal["setpoint", "load"], typer.Option(help="To which step.")] = "load",
    algorithm: Annotated[
        Literal["de", "ga", "pso", "bat", "fpa", "nsga2", "mopso"],
        typer.Option(case_sensitive=False, help="nsga2 and mopso give a front against Ms."),
    ] = "de",
    weight: Annotated[
        float | None, value_option("Of a sum's first term. Default: 0.5.", "W")
    ] = None,
    max_ms: Annotated[float | None, value_option("The largest peak sensitivity.")] = None,
    max_overshoot: Annotated[float | None, value_option("Of a set-point step.", "PERCENT")] = None,
    max_noise_gain: Annotated[float | None, value_option("Output per unit of noise.")] = None,
    mismatch: Annotated[float, value_option("Take the worst of such model errors.", "PERCENT")] = 0,
    aznpic: Annotated[bool, typer.Option("--aznpic", help="Search for k1 and k2 too.")] = False,
    hold: Annotated[
        list[str] | None, typer.Option(metavar="NAME=X", help="Keep a parameter at a value.")
    ] = None,
    pick: Annotated[float | None, value_option("The point of a front. Default: 1.6.", "MS")] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Search on a plant of this configuration.")
    ] = None,
    plant: Annotated[str | None, typer.Option(metavar="NAME", help="Which plant.")] = None,
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="Whose limits and scan.")] = None,
    step: Annotated[float | None, value_option("The size of the step on that plant.")] = None,
    scan: Scan = None,
    population: Annotated[int, typer.Option(metavar="N", min=5, max=1000)] = 50,
    generations: Annotated[int, typer.Option(metavar="N", min=2, max=1000)] = 100,
    seed: Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1)] = 0,
    plot: PlotFile = None,
    json: Json = False,
) -> None:
    """Search for the best gains, or for the trade-off between error and robustness."""
    from loopwright.cli.subject import subject_of
    from loopwright.tuners.search.goal import Goal
    from loopwright.tuners.search.plots import plot_search
    from loopwright.tuners.search.search import Effort, search

    check_targets(config, plot=plot)
    limits = max_ms, max_overshoot, max_noise_gain
    goal = Goal(form, objective, response, weight, *limits, mismatch, aznpic, _held(hold or []))
    subject = subject_of(model, scan, config, plant, loop, step)
    with ProgressLine().shown() as line:
        effort = Effort(algorithm, population, generations, seed)
        found = search(subject, goal, effort, pick, line.show)
    if plot:
        plot_search(plot, found)
    warnings = [*(model_of(model).warnings if model else ()), *found.warnings]
    warn(warnings)
    if json:
        front = {"front": [_document(point) for point in found.front]} if found.front else {}
        facts = {"evaluations": len(found.problem.judged), "warnings": warnings}
        print_json(_document(found.best) | front | facts)
    else:
        _print(found)


def _held(pairs: list[str]) -> dict[str, float]:
    held = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        try:
            held[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--hold: {quote(pair)} should be like kp=2.5") from None
    return held


def _document(point: "Point") -> dict[str, Any]:
    return dataclasses.asdict(point) | {"controller": point.controller.as_mapping()}


def _print(found: "Found") -> None:
    best, goal = found.best, found.problem.goal
    if found.front:
        rows = [
            [point.worst_ms, point.cost, *dataclasses.astuple(point.controller.gains)]
            for point in found.front
        ]
        print_table(["Ms", goal.objective.upper(), "kp", "ti", "td"], rows, 4)
        typer.echo()
    typer.echo(f"controller: {flow(best.controller.as_mapping())}")
    typer.echo(f"cost: {best.cost:.5g} ({goal.objective.upper()}, {goal.response})")
    typer.echo(f"per unit step: {flow(best.figures)}")
    typer.echo(describe_margins(best.margins))
    if goal.mismatch:
        typer.echo(f"with {goal.mismatch:g}% mismatch: Ms up to {best.worst_ms:.3g}")
