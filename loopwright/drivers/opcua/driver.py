"""The OPC UA client: deadlines and reconnection around a session."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from loopwright.control.state import Quality
from loopwright.drivers.base import RECONNECT_PAUSE, Driver, Fault
from loopwright.drivers.opcua.deadline import within
from loopwright.drivers.opcua.settings import OpcUaSettings, OpcUaTag

if TYPE_CHECKING:
    from loopwright.drivers.opcua.session import Session

_PAUSE_AFTER_REFUSAL = 5.0  # s; quick retries of a wrong password can lock the account

_Result = TypeVar("_Result")


class OpcUaDriver(Driver):
    device_settings = OpcUaSettings
    tag_settings = OpcUaTag
    settings: OpcUaSettings

    def __init__(self, settings: OpcUaSettings) -> None:
        from loopwright.drivers.opcua import security, session

        super().__init__(settings)
        self._sessions = session
        self._security = None if settings.security == "none" else security.Security(settings)
        self._password = settings.password.reveal() if settings.password else None
        self._session: Session | None = None
        self._next_attempt = 0.0
        self._failure = Fault(Quality.NO_REPLY, "not connected")

    async def read(self, tags: Sequence[OpcUaTag]) -> Sequence[float | Fault]:
        result = await self._call(lambda session: session.read([tag.name for tag in tags]))
        return [result] * len(tags) if isinstance(result, Fault) else result

    async def write(
        self, tags: Sequence[OpcUaTag], values: Sequence[float]
    ) -> Sequence[Fault | None]:
        result = await self._call(lambda session: session.write([t.name for t in tags], values))
        return [result] * len(tags) if isinstance(result, Fault) else result

    def hurry(self) -> None:
        self._next_attempt = 0.0

    async def _call(self, action: "Callable[[Session], Awaitable[_Result]]") -> _Result | Fault:
        clock = asyncio.get_running_loop().time
        if self._session is None and clock() < self._next_attempt:
            return self._failure
        connecting = self._session is None
        # The session is kept only if the call succeeds.
        session = self._session or self._sessions.Session(self.settings, self._password)
        self._session = None

        async def work() -> _Result:
            if connecting:
                await session.connect(self._security)
            return await action(session)

        try:
            seconds = self.settings.connect_timeout if connecting else self.settings.timeout
            result = await within(seconds, work())
        except asyncio.CancelledError:
            session.reset()
            await session.abandon()
            raise
        except Exception as error:
            await session.abandon()
            if connecting:
                refused = not isinstance(error, OSError)
                pause = _PAUSE_AFTER_REFUSAL if refused and self._password else RECONNECT_PAUSE
                self._next_attempt = clock() + pause
            reason = f"{self.settings.endpoint()}: {self._sessions.explain(error)}"
            self._failure = Fault(Quality.NO_REPLY, reason)
            return self._failure
        self._session = session
        return result

    async def close(self) -> None:
        session, self._session = self._session, None
        if session:
            await session.close()
