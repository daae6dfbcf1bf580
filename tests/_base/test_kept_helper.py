"""The helpers here are the real ones for background jobs and for the display."""

import asyncio
import os

import pytest
from support.virtual import run

from loopwright._base import kept_helper
from loopwright._base.helper_feed import HelperFeed
from loopwright._base.helper_process import HelperProcess
from loopwright._base.kept_helper import KeptHelper


def test_each_kind_of_failure_is_an_alarm_until_the_helper_works_again(monkeypatch):
    monkeypatch.setattr(kept_helper, "_FIRST_PAUSE", 0.01)
    alarms, numbers, launch = [], [], HelperProcess.start

    async def launch_or_fail(*arguments, **options):
        if len(alarms) == 6:
            raise OSError("no more processes")
        return await launch(*arguments, **options)

    async def converse(helper):
        helper.send((os.getpid, ()))
        numbers.append(await helper.receive())
        keeper.report(None)
        if len(numbers) == 3:
            raise KeyError("a bug")
        if len(numbers) < 3:
            helper.process.kill()
        else:
            recovered.set()
        await helper.receive()

    async def main():
        await keeper.start()
        await asyncio.wait_for(recovered.wait(), 60)
        await keeper.close()

    monkeypatch.setattr(HelperProcess, "start", launch_or_fail)
    keeper = KeptHelper("loopwright._base.background_jobs", converse, alarms.append)
    recovered = asyncio.Event()
    run(main())
    assert alarms[:5] == [None, "its process ended; starting it again"] * 2 + [None]
    assert "a bug" in alarms[5] and "no more processes" in alarms[6] and alarms[7:] == [None]
    for number in numbers:
        with pytest.raises(ProcessLookupError):
            os.kill(number, 0)


def test_a_full_feed_keeps_the_newest_and_says_what_it_lost(capfd):
    alarms = []

    async def main():
        feed = HelperFeed("loopwright.cli.display", alarms.append, capacity=3)
        await feed.start()
        for number in range(10):
            feed.put(("entry", (0, "L", f"line {number}")))
        await feed.close()

    run(main())
    lines = [line.split(": ")[-1] for line in capfd.readouterr().err.splitlines()]
    assert lines == ["7 messages were lost here", "line 7", "line 8", "line 9"]
    assert "cannot keep up" in alarms[0] and alarms[-1] is None


def test_a_message_that_cannot_be_shown_does_not_block_the_log(capfd):
    async def main():
        feed = HelperFeed("loopwright.cli.display", lambda _: None, capacity=100)
        await feed.start()
        feed.put(("status", {}))
        feed.put(("entry", (0, "L", "the next line")))
        await feed.close()

    run(main())
    first, second = capfd.readouterr().err.splitlines()
    assert "cannot be shown" in first and second.endswith("L: the next line")
