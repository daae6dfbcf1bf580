"""A test on a process, as identification takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopwright._base.jit import Floats


@dataclass(frozen=True)
class TestRecord:
    """An input and an output, finite, and sampled every `period` seconds from time 0.

    `input[k]` is held from sample k to sample k + 1, and `output[k]` is measured at sample k.
    `input_before` is where the input stood before the first sample.

    `logged` marks where `output` was really logged; elsewhere it is interpolated. None means
    everywhere. `setpoint`, `disturbances` (the columns the user named) and `others` (the file's
    remaining signals that vary) are finite, on the same grid, and held like the input.
    `start` is the time of sample 0, in seconds on the axis that `--from` and `--to` use.
    """

    __test__ = False  # not one of pytest's

    period: float
    input: Floats
    output: Floats
    input_before: float
    input_name: str = "input"
    output_name: str = "output"
    warnings: tuple[str, ...] = ()
    logged: NDArray[np.bool_] | None = None
    setpoint: Floats | None = None
    disturbances: Mapping[str, Floats] = field(default_factory=dict)
    others: Mapping[str, Floats] = field(default_factory=dict)
    start: float = 0.0
