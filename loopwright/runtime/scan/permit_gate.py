"""The last check before a write leaves: its permit must be recent, and newer than any stall."""

import math
from collections.abc import Callable

from loopwright.runtime.scan.device_task import DeviceTask, Input

_ATTEMPTS = 3  # to read the permit again, for a write that waits


class PermitGate:
    """A write that it holds stays with its device, and leaves as soon as the permit is read."""

    def __init__(
        self,
        permit: Input,
        devices: frozenset[DeviceTask],
        max_age: float,
        clock: Callable[[], float],
        give_up: Callable[[], None],
    ) -> None:
        self._permit, self._devices, self._max_age = permit, devices, max_age
        self._clock, self._give_up = clock, give_up
        self.void_before = -math.inf  # s; a reading that was asked for earlier does not count
        self._asked_at = math.inf
        self._attempts = 0

    @property
    def is_open(self) -> bool:
        return self._permit.asked_at >= max(self.void_before, self._clock() - self._max_age)

    def admits(self) -> bool:
        """If not, the permit is asked for at once."""
        if self.is_open:
            self._attempts = 0
            return True
        if self._attempts >= _ATTEMPTS:
            self._give_up()
        elif self._asked_at == math.inf:
            self._asked_at, device = self._clock(), self._permit.device
            device.request({self._permit: None})
            if self._attempts:  # another driver may be what held the last one up
                device.right_of_way.claim(self, self._devices | {device})
        return False

    def on_read(self) -> None:
        if self._permit.asked_at >= self._asked_at:
            self._asked_at = math.inf
            self._attempts += 1
            for device in self._devices:
                device.wake()

    def reset(self) -> None:
        """No write waits any more."""
        self._asked_at, self._attempts = math.inf, 0
        self._permit.device.right_of_way.release(self)
