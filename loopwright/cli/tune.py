"""`loopwright tune`"""

import dataclasses
import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from loopwright._base.errors import InputError
from loopwright.cli.common import Json, Scan, flow, print_json, print_table, seconds_of, warn
from loopwright.cli.design import MODEL_HELP, describe_margins, model_of

if TYPE_CHECKING:
    from loopwright.plants.transfer import TransferFunction
    from loopwright.tuners.tuning import Tuning

SalemKnob = Annotated[float, typer.Option(help="For Salem's rules.")]


def tune(
    model: Annotated[str | None, typer.Option(metavar="M", help=MODEL_HELP)] = None,
    rule: Annotated[str, typer.Option(metavar="R", help="See --list.")] = "robust",
    form: Annotated[
        Literal["p", "pi", "pd", "pid"] | None,
        typer.Option(case_sensitive=False, help="Default: pi, if the rule has it."),
    ] = None,
    max_ms: Annotated[
        float | None, typer.Option("--max-ms", "--ms", help="For robust. Default: 1.6.")
    ] = None,
    max_noise_gain: Annotated[
        float | None, typer.Option(help="For robust: output units per unit of fast noise.")
    ] = None,
    scan: Scan = None,
    ku: Annotated[
        float | None, typer.Option(help="The ultimate gain, in place of a model.")
    ] = None,
    tu: Annotated[str | None, typer.Option(metavar="D", help="The ultimate period.")] = None,
    gain: Annotated[
        float | None, typer.Option(help="With --ku: the static gain, if known.")
    ] = None,
    tau_c: Annotated[
        str | None, typer.Option(metavar="D", help="The closed loop's time constant (lambda).")
    ] = None,
    alpha: SalemKnob = 1.0,
    beta: SalemKnob = 1.0,
    epsilon: SalemKnob = 1.0,
    list_rules: Annotated[bool, typer.Option("--list", help="Show the rules.")] = False,
    json: Json = False,
) -> None:
    """Gains from a model, with their margins. Exits 1 if they may not be safe."""
    from loopwright.plants.transfer import TransferFunction
    from loopwright.tuners.cautious import tune_known
    from loopwright.tuners.rules.rule import Knobs
    from loopwright.tuners.tuning import Wishes, tune_ultimate

    if list_rules:
        _list_rules(json)
        return
    knobs = Knobs(None if tau_c is None else seconds_of("--tau-c", tau_c), alpha, beta, epsilon)
    wishes = Wishes(rule.lower(), form, max_ms, max_noise_gain, knobs)
    sampled = None
    if model is not None and (ku, tu, gain) == (None, None, None):
        known, period = model_of(model), 0 if scan is None else seconds_of("--scan", scan)
        process, tuning = known.function, tune_known(known, wishes, period)
        sampled = TransferFunction(process.num, process.den, process.delay + period / 2)
    elif model is None and scan is None and ku is not None and tu is not None:
        if not (0 < ku < 1e30 and math.isfinite(gain or 0)):
            raise InputError("--ku must be above 0, and --gain finite")
        tuning = tune_ultimate(ku, seconds_of("--tu", tu), gain, wishes)
    else:
        raise InputError("give either --model (and --scan), or --ku and --tu (and --gain)")
    document = _document(tuning, sampled)
    if json:
        print_json(document)
    else:
        _print(tuning, document)
    raise typer.Exit(0 if tuning.margins.stable and not tuning.doubts else 1)


def _document(tuning: "Tuning", model: "TransferFunction | None") -> dict[str, Any]:
    from loopwright.tuners.frequency import ultimate_point
    from loopwright.tuners.responses import step_response
    from loopwright.tuners.robust import noise_gain
    from loopwright.tuners.tuning import other_forms

    controller = tuning.controller
    document = {
        "rule": tuning.rule,
        "controller": controller.as_mapping(),
        "margins": dataclasses.asdict(tuning.margins),
        "worst_ms": tuning.worst_ms,
        "noise_gain": noise_gain(controller),
        "forms": other_forms(controller),
        "warnings": list(tuning.warnings),
        "doubts": list(tuning.doubts),
    }
    if model and (point := ultimate_point(model)):
        document["ultimate"] = {"ku": point[0], "tu": point[1]}
    if model and tuning.margins.stable:
        for upset in ("setpoint", "load"):
            document[upset] = dataclasses.asdict(
                step_response(model, controller, upset).performance()
            )
    return document


def _print(tuning: "Tuning", document: dict[str, Any]) -> None:
    if tuning.doubts:
        typer.echo("# DO NOT USE these gains: see the warnings below")
    typer.echo(f"# by the rule {tuning.rule}\ncontroller: {flow(document['controller'])}\n")
    typer.echo(describe_margins(tuning.margins))
    if tuning.worst_ms is not None:
        typer.echo(f"on the worst plausible model: Ms {tuning.worst_ms:.3g}")
    typer.echo(f"noise gain {document['noise_gain']:.3g}")
    if "ultimate" in document:
        typer.echo("the process: Ku {ku:.4g}, Tu {tu:.4g} s".format(**document["ultimate"]))
    if "load" in document:
        keys = (
            "iae",
            "ise",
            "itae",
            "itse",
            "tv",
            "peak",
            "overshoot",
            "rise_time",
            "settling_time",
        )
        header = [
            "unit step",
            "IAE",
            "ISE",
            "ITAE",
            "ITSE",
            "travel",
            "peak",
            "overshoot %",
            "rise s",
            "settling s",
        ]
        typer.echo()
        print_table(
            header, [[u, *(document[u][key] for key in keys)] for u in ("setpoint", "load")], 3
        )
    forms = document["forms"]
    typer.echo(f"\nparallel (ki in 1/s, kd in s): {flow(forms['parallel'])}")
    typer.echo(f"series (s): {flow(forms['series']) if forms['series'] else 'none, as ti < 4·td'}")
    typer.echo(f"standard (min; repeats per min): {flow(forms['minutes'])}")
    band = 100 / tuning.controller.gains.kp
    typer.echo(f"proportional band: {band:.4g} measurement units move the output by 100")
    warn(tuning.warnings)


def _list_rules(json: bool) -> None:
    from loopwright.tuners.tuning import ROBUST, RULES

    keys = ["rule", "forms", "takes", "range", "source", "caution"]
    rows = [[ROBUST, "pi pid", "any model", "any", "the default: see the manual", ""]]
    rows += [[r.name, r.forms, r.takes, r.valid_range, r.source, r.caution] for r in RULES.values()]
    if json:
        print_json(
            {
                "rules": [
                    dict(zip(keys, row, strict=True)) | {"forms": row[1].split()} for row in rows
                ]
            }
        )
        return
    cautions = list(dict.fromkeys(row[-1] for row in rows if row[-1]))
    marks = {"": ""} | {text: f"({number})" for number, text in enumerate(cautions, 1)}
    print_table([*keys[:-1], ""], [[*row[:-1], marks[row[-1]]] for row in rows])
    for text in cautions:
        typer.echo(f"{marks[text]} {text}")
