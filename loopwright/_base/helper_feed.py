"""A stream of items to a kept helper. Each waits in memory until the helper has confirmed it."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from loopwright._base.helper_process import HelperProcess
from loopwright._base.kept_helper import Alarm, HelperError, Job, KeptHelper, together

_BATCH_SHARE = 0.02  # of the capacity, so that catching up does not hold a scan
_BEHIND = "it cannot keep up, and the oldest of what waits is being lost"


class HelperFeed:
    """Beyond `capacity` items, the oldest are lost and counted.

    The helper first gets `opening` and the last receipt of the helpers before it, or None. Then it
    gets pairs of a count of items lost and a list of items, `interval` seconds apart. It answers
    each pair with what is wrong, or None, and a receipt. A batch that it did not confirm goes to
    the next helper again. The jobs `alongside` run whenever there is a helper.
    """

    def __init__(
        self,
        module: str,
        alarm: Alarm,
        capacity: int,
        opening: object = None,
        interval: float = 0.0,
        alongside: Sequence[Callable[[], Job]] = (),
    ) -> None:
        self._keeper = KeptHelper(module, self._converse, alarm)
        self._opening, self._interval, self._alongside = opening, interval, alongside
        self._batch_size = max(1, int(capacity * _BATCH_SHARE))
        self._batch: list[Any] = []
        self._receipt: object = None
        self._arrived = asyncio.Event()
        self._lost = self._told_lost = 0
        self.waiting: deque[Any] = deque(maxlen=capacity)

    @property
    def undelivered(self) -> int:
        return self._lost + len(self._batch) + len(self.waiting)

    async def start(self) -> None:
        await self._keeper.start()

    def put(self, item: object) -> None:
        is_full = len(self.waiting) == self.waiting.maxlen
        self.waiting.append(item)
        self._arrived.set()
        if is_full:
            self._lost += 1
            if self._lost == self._told_lost + 1:  # later, because an alarm may itself be an item
                asyncio.get_running_loop().call_soon(self._keeper.report, _BEHIND)

    async def _converse(self, helper: HelperProcess) -> None:
        helper.send((self._opening, self._receipt))
        await together(self._deliver(helper), *(job() for job in self._alongside))

    async def _deliver(self, helper: HelperProcess) -> None:
        while True:
            while not self._batch and not self.waiting:
                self._arrived.clear()
                await self._arrived.wait()
            while self.waiting and len(self._batch) < self._batch_size:
                self._batch.append(self.waiting.popleft())
            lost = self._lost
            helper.send((lost - self._told_lost, self._batch))
            trouble, receipt = await helper.receive()
            if trouble:
                raise HelperError(trouble)
            self._batch, self._receipt, self._told_lost = [], receipt, lost
            self._keeper.report(None if self._lost == lost else _BEHIND)
            if len(self.waiting) < self._batch_size:
                await asyncio.sleep(self._interval)

    async def close(self) -> None:
        await self._keeper.close(finished=lambda: not self._batch and not self.waiting)
