"""`loopwright identify`"""

import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from loopwright._base.documents import json_text
from loopwright._base.errors import InputError, quote
from loopwright.cli.common import (
    Json,
    PlotFile,
    check_targets,
    flow,
    print_json,
    seconds_of,
    warn,
)

Column = Annotated[str | None, typer.Option(metavar="COLUMN", help="A name, or a number from 1.")]


def identify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, text or xlsx record.")],
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Or none, with --period.")
    ] = None,
    input: Column = None,
    output: Column = None,
    disturbance: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A measured disturbance. May repeat, up to 4."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="T", help="Start here: a time as in the file, or such as 2.5h."
        ),
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="T", help="End here; as --from.")
    ] = None,
    type: Annotated[
        Literal["auto", "fopdt", "sopdt", "ipdt", "foipdt", "arx", "armax", "oe", "bj"],
        typer.Option(help="auto takes the simplest structure that serves for tuning."),
    ] = "auto",
    method: Annotated[
        Literal["least-squares", "reaction-curve", "tangent", "strejc"],
        typer.Option(help="The last three read the first step only."),
    ] = "least-squares",
    zero: Annotated[bool | None, typer.Option(help="Force or forbid a zero in a sopdt.")] = None,
    orders: Annotated[
        str | None, typer.Option(help="For arx to bj, such as na=2,nb=2,nk=3.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="D", help="If there is no time column.")
    ] = None,
    input_before: Annotated[
        float | None, typer.Option(help="The input before the first row.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1252.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="If ambiguous.")] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="If ambiguous.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of an xlsx file.")] = None,
    bad_value: Annotated[
        list[float] | None, typer.Option(metavar="X", help="Skip this value. May repeat.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="YAML", help="Save the model here.")] = None,
    plot: PlotFile = None,
    json: Json = False,
) -> None:
    """Fit a model to a record of a test."""
    from loopwright.records.reading import read_record
    from loopwright.tuners.identification import report
    from loopwright.tuners.identification.identify import identify_record

    check_targets(file, out, plot=plot)
    if out and out.suffix.lower() not in (".yaml", ".yml", ".json"):
        raise InputError(f"{out}: a model file's name must end in .yaml or .json")
    record = read_record(
        file,
        time=time,
        input=input,
        output=output,
        period=None if period is None else seconds_of("--period", period),
        input_before=input_before,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        bad_values=bad_value or (),
        disturbances=disturbance or (),
        since=since,
        until=until,
    )
    try:
        result = identify_record(record, type, method, zero, _parse_orders(orders))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    document = report.as_document(result)
    if out:
        text = json_text(document) if out.suffix.lower() == ".json" else report.as_yaml(result)
        out.write_text(text, encoding="utf-8")
    if plot:
        report.plot_fit(plot, result)
    if json:
        print_json(document)
        return
    typer.echo(f"{record.input_name} -> {record.output_name}, every {record.period:g} s")
    typer.echo(f"model: {flow(document['model'])}")
    if result.uncertainty:
        typer.echo(f"standard deviations: {flow(result.uncertainty, 2)}")
    for name, path in document["disturbances"].items():
        typer.echo(f"from {name}: {flow(path)}")
    typer.echo(f"fit: {result.fit_percent:.1f}%")
    if result.is_of_a_part:
        spans = ", ".join(f"{first:.10g} to {last:.10g} s" for first, last in document["stretches"])
        typer.echo(f"stretches that were fitted: {spans}")
    for key in ("orders", "validation_fit_percent", "fpe", "residuals"):
        if result.details.get(key) is not None:
            typer.echo(f"{key}: {flow(result.details[key], 3)}")
    warn(result.warnings)


def _parse_orders(text: str | None) -> dict[str, int] | None:
    if text is None:
        return None
    pairs = [re.fullmatch(r"\s*(\w+)\s*=\s*([0-9]{1,6})\s*", part) for part in text.split(",")]
    if not all(pairs):
        raise InputError(f"--orders: write them as na=2,nb=2,nk=3, not {quote(text)}")
    return {pair[1]: int(pair[2]) for pair in pairs if pair}
