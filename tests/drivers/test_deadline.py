import asyncio
import contextlib

import pytest
from support.virtual import VirtualLoop, run

from loopwright.drivers.opcua.deadline import within


class DisguisedCancellation(asyncio.CancelledError):
    pass


async def disguising(done):
    try:
        await asyncio.sleep(100)
    except asyncio.CancelledError:
        raise DisguisedCancellation from None


async def swallowing(done):
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.sleep(100)
    await asyncio.sleep(0.001)
    done.append("a late write")


@pytest.mark.parametrize("work", [disguising, swallowing])
@pytest.mark.parametrize(
    ("cancel_at", "error", "ended_at"),
    [(5, TimeoutError, 2), (1, asyncio.CancelledError, 1), (2, asyncio.CancelledError, 2)],
)
def test_the_work_ends_at_the_deadline_or_the_cancellation(work, cancel_at, error, ended_at):
    done = []

    async def wait():
        loop = asyncio.get_running_loop()
        loop.call_at(cancel_at, asyncio.current_task().cancel)
        with pytest.raises(error):
            await within(2, work(done))
        return loop.time()

    assert run(wait(), VirtualLoop) == ended_at
    assert not done
