"""A driver that keeps blocking spoils every other device's reading. This lets those go first."""

import asyncio
import contextlib
from collections.abc import Collection

_LONGEST_CLAIM = 1.0  # s


class RightOfWay:
    """While a claim stands, devices that no claim names start no call."""

    def __init__(self) -> None:
        self.claims: dict[object, tuple[Collection[object], float]] = {}  # the devices; until when
        self._cleared = asyncio.Event()

    def claim(self, holder: object, devices: Collection[object]) -> None:
        self.claims[holder] = devices, asyncio.get_running_loop().time() + _LONGEST_CLAIM
        self._cleared.clear()

    def release(self, holder: object) -> None:
        if self.claims.pop(holder, None) and not self.claims:
            self._cleared.set()

    async def give_way(self, device: object) -> None:
        """It waits only once, so claims that keep coming starve nobody."""
        if not any(device in devices for devices, _ in self.claims.values()):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(max(until for _, until in self.claims.values())):
                    await self._cleared.wait()
