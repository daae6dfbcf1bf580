"""A test on a process, as identification takes it."""

from dataclasses import dataclass

from loopwright._base.jit import Floats


@dataclass(frozen=True)
class TestRecord:
    """An input and an output, finite, and sampled every `period` seconds from time 0.

    `input[k]` is held from sample k to sample k + 1, and `output[k]` is measured at sample k.
    `input_before` is where the input stood before the first sample.
    """

    __test__ = False  # not one of pytest's

    period: float
    input: Floats
    output: Floats
    input_before: float
    input_name: str = "input"
    output_name: str = "output"
    warnings: tuple[str, ...] = ()
