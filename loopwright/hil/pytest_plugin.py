"""The `loopwright_bench` fixture. pytest loads this everywhere, so it imports nothing heavy."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from loopwright.hil.fixture import RunningBench


@pytest.fixture
def loopwright_bench() -> "Iterator[Callable[..., RunningBench]]":
    """`loopwright_bench(config, lockstep=False)` serves its plants until the test ends."""
    from loopwright.hil.fixture import RunningBench

    with contextlib.ExitStack() as stack:

        def start(config: Any, *, lockstep: bool = False) -> RunningBench:
            return stack.enter_context(contextlib.closing(RunningBench(config, lockstep=lockstep)))

        yield start
