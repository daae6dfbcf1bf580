"""`loopwright compare`"""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from loopwright.cli.common import (
    Json,
    PlotFile,
    Scan,
    check_targets,
    print_json,
    print_table,
    seconds_of,
    warn,
)
from loopwright.cli.design import MODEL_HELP, model_of

if TYPE_CHECKING:
    from loopwright.tuners.comparison import Entry


def compare(
    model: Annotated[str, typer.Option(metavar="M", help=MODEL_HELP)],
    form: Annotated[
        Literal["p", "pi", "pd", "pid"] | None,
        typer.Option(case_sensitive=False, help="Default: pi and pid."),
    ] = None,
    response: Annotated[
        Literal["setpoint", "load"] | None, typer.Option(help="Rank by this alone. Default: both.")
    ] = None,
    scan: Scan = None,
    plot: PlotFile = None,
    json: Json = False,
) -> None:
    """Rank every rule that applies, on the model and on a plant with real faults."""
    from loopwright.tuners.comparison import CASES, compare_rules, plot_comparison

    check_targets(None, plot=plot)
    known, period = model_of(model), 0 if scan is None else seconds_of("--scan", scan)
    process = known.function
    warn(known.warnings)
    ranked = compare_rules(
        process,
        [form] if form else ["pi", "pid"],
        [response] if response else ["setpoint", "load"],
        period,
    )
    if plot:
        plot_comparison(plot, process, [entry for _, entry in ranked])
    if json:
        rules = [
            {
                "rule": entry.tuning.rule,
                "form": entry.form,
                "score": score,
                "controller": entry.tuning.controller.as_mapping(),
                "margins": dataclasses.asdict(entry.tuning.margins),
                "mismatch_margins": dataclasses.asdict(entry.mismatch_margins),
                "warnings": entry.tuning.warnings,
            }
            | {case: dataclasses.asdict(r.performance()) for case, r in entry.responses.items()}
            for score, entry in ranked
        ]
        print_json({"rules": rules, "warnings": known.warnings})
        return
    rows = [
        [
            entry.label,
            score,
            *dataclasses.astuple(entry.tuning.controller.gains),
            entry.tuning.margins.ms,
            entry.mismatch_margins.ms,
            *(entry.iae[case] for case in CASES),
            _remark(entry),
        ]
        for score, entry in ranked
    ]
    header = [
        "rule",
        "score",
        "kp",
        "ti",
        "td",
        "Ms",
        "Ms*",
        "set point",
        "load",
        "set point*",
        "load*",
        "",
    ]
    print_table(header, rows, 3)
    typer.echo(
        "\nThe last four columns are the IAE of a unit step. score: their mean ratio to the best."
        "\n* with 10% mismatch, and for the IAE also stiction, saturation and noise."
    )


def _remark(entry: "Entry") -> str:
    from loopwright.tuners.tuning import FRAGILE_MS

    if not entry.tuning.margins.stable:
        return "unstable"
    if not entry.mismatch_margins.stable:
        return "unstable*"
    remarks = {
        "fragile": entry.tuning.margins.ms > FRAGILE_MS,
        "out of range": not entry.tuning.in_range,
    }
    return ", ".join(text for text, applies in remarks.items() if applies)
