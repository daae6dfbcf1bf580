"""A deadline that holds whatever the awaited library does with a cancellation."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")


async def within(seconds: float, work: Coroutine[Any, Any, _Result]) -> _Result:
    """The result of `work`, or TimeoutError. Only the caller's own cancellation is raised as one.

    asyncua swallows some cancellations. Below Python 3.12 it turns others into a subclass that
    `asyncio.timeout` does not know as its own. A task of its own keeps both from the caller.
    """
    task = asyncio.create_task(work)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())  # or asyncio logs it
    try:
        await asyncio.wait([task], timeout=seconds)
    finally:
        while task.cancel():
            await asyncio.sleep(0)
    if task.cancelled():
        raise TimeoutError
    return task.result()
