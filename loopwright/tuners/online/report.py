"""The files that a tuning leaves: a JSON document, which is also a model file, and a plot."""

from pathlib import Path
from typing import Any

import numpy as np

from loopwright._base.documents import json_text
from loopwright._base.figures import GUIDE, LINE, SECOND_LINE, new_figure, save_figure
from loopwright._base.jit import Floats
from loopwright.plants.models import MODEL_FILE_VERSION

Curves = dict[str, tuple[Floats, Floats]]


def write_report(stem: Path, loop: str, outcome: dict[str, Any], curves: Curves) -> None:
    """Write `stem` with .json and .png. `curves` has times in seconds, and values."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    document = {"version": MODEL_FILE_VERSION, "loop": loop, **outcome}
    stem.with_name(stem.name + ".json").write_text(json_text(document), encoding="utf-8")

    figure = new_figure(11, 8)
    plots = figure.subplot_mosaic(
        "yy;uu;sl" if "new_load" in curves else "y;u",
        height_ratios=[3, 1.3, 3][: 2 + ("new_load" in curves)],
    )
    plots["y"].plot(*curves["measurement"], color=GUIDE, alpha=0.55, linewidth=1, label="measured")
    if "fit" in curves:
        plots["y"].plot(*curves["fit"], color=LINE, label="model, with the load that was found")
    plots["y"].legend(frameon=False)
    plots["y"].set_ylabel("measurement")
    plots["u"].plot(*curves["output"], color=SECOND_LINE, drawstyle="steps-post")
    plots["u"].set(xlabel="time (s)", ylabel="output")
    plots["u"].sharex(plots["y"])
    for key, upset, title in (("s", "setpoint", "set-point"), ("l", "load", "load")):
        if key in plots:
            for age, colour in (("old", GUIDE), ("new", LINE)):
                curve = curves.get(f"{age}_{upset}", (np.zeros(0), np.zeros(0)))
                plots[key].plot(*curve, color=colour, label=_describe(age, outcome))
            plots[key].set(title=f"Predicted unit {title} step", xlabel="time (s)")
            plots[key].set_xlim(0, 2 * curves[f"new_{upset}"][0][-1])
    if "s" in plots:
        plots["s"].legend(frameon=False, loc="lower right")
    title = f"{loop}: {outcome['status'].replace('_', ' ')} ({outcome['reason']})"
    figure.suptitle(title, x=0.01, ha="left", wrap=True, parse_math=False)
    save_figure(figure, stem.with_name(stem.name + ".png"))


def _describe(age: str, outcome: dict[str, Any]) -> str:
    prefix = "old_" if age == "old" else ""
    gains, margins = outcome[f"{prefix}controller"], outcome[f"{prefix}margins"]
    numbers = ", ".join(f"{key} {gains[key]:.3g}" for key in ("kp", "ti", "td") if gains[key])
    return f"{age}: {numbers}; " + (f"Ms {margins['ms']:.2f}" if margins["stable"] else "unstable")
