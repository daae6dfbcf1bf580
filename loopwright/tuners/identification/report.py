"""The files that an identification leaves: a plot and a model."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from loopwright._base.figures import GUIDE, LINE, SECOND_LINE, new_figure, save_figure
from loopwright.plants.models import MODEL_FILE_VERSION
from loopwright.tuners.identification.identify import Identification

_MOST_POINTS = 20_000


def as_document(result: Identification) -> dict[str, Any]:
    """What `identify --json` prints and a model file holds."""
    return {
        "version": MODEL_FILE_VERSION,
        "model": result.model.as_mapping(),
        "fit_percent": result.fit_percent,
        "uncertainty": result.uncertainty,
        "input": result.record.input_name,
        "output": result.record.output_name,
        "warnings": list(result.warnings),
    } | ({"details": result.details} if result.details else {})


def as_yaml(result: Identification) -> str:
    return yaml.safe_dump(
        as_document(result), sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def plot_fit(path: Path, result: Identification) -> None:
    record = result.record
    shown = slice(None, None, 1 + len(record.output) // _MOST_POINTS)
    time = (np.arange(len(record.output)) * record.period)[shown]
    figure = new_figure(10, 7)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 1, 1])
    top.plot(time, record.output[shown], color=GUIDE, alpha=0.55, linewidth=1, label="measured")
    top.plot(time, result.simulated[shown], color=LINE, label="model, free run")
    top.set_title(f"{result.model.type}: fit {result.fit_percent:.1f}%", loc="left")
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, frameon=False)
    middle.plot(time, (record.output - result.simulated)[shown], color=GUIDE, linewidth=0.8)
    inputs = np.append(record.input_before, record.input[shown])
    bottom.plot(np.append(0, time), inputs, color=SECOND_LINE, drawstyle="steps-post")
    for axes, name in (
        (top, record.output_name),
        (middle, "residual"),
        (bottom, record.input_name),
    ):
        axes.set_ylabel(name[:40], parse_math=False)
    bottom.set_xlabel("time (s)")
    save_figure(figure, path)
