"""Slow devices, lagging readbacks and a scan that is held up."""

import asyncio
import math

import numpy as np
import pytest
from support.virtual import BUSY, MemoryDevice, Rig, operate, wired_loop

PERMIT = {"device": "plc", "table": "coil", "address": 0}
RELAY = {"device": "plc", "table": "coil", "address": 1}
ELSEWHERE = {"device": "b", "table": "input", "address": 0}
HIGH = [{"type": "high", "limit": 70, "trip": True}]
TAKEN_AWAY = {"coil 0": 0, "holding 0": 0}


def now():
    return asyncio.get_running_loop().time()


class Lagging(MemoryDevice):
    lag = 0.0

    async def read(self, tags):
        shown = [80, *(value for time, _, value in self.writes if time <= now() - self.lag)][-1]
        values = zip(tags, await super().read(tags), strict=True)
        return [shown if t.location() == "holding 0" and not self.mute else v for t, v in values]


class SerialLine(MemoryDevice):
    async def read(self, tags):
        self.latency = 0.018 * len(tags)
        self.seen = getattr(self, "seen", set()) | {t.location() for t in tags if now() > 10}
        return await super().read(tags)

    async def write(self, tags, values):
        self.latency = 0.018 * len(tags)
        return await super().write(tags, values)


def with_device(rig, device):
    rig.plc = rig.devices["plc"] = device
    return rig


def stalling(call, seconds, **loop):
    """The driver of another loop's device blocks in each call, from 2 s on."""
    rig = Rig({"M": wired_loop("b", **loop), "L": wired_loop(**loop)}, devices=("b", "plc"))
    rig.plc, works = rig.devices["plc"], getattr(rig.devices["b"], call)

    async def blocks(*arguments):
        rig.suspend(seconds)
        return await works(*arguments)

    return rig.at(2, device="b", **{call: blocks})


@pytest.mark.parametrize("latencies", [(0.6, 0.6), (0.42, 0.42), (0.9, 0.3)])
def test_a_write_waits_for_a_slow_device(latencies):
    rig = Rig(devices=("plc", "b"), timeout=2, max_age=5, pv=ELSEWHERE, permit=PERMIT)
    rig.plc.latency, rig.devices["b"].latency = latencies
    rig.at(0, values={"coil 0": 1}).run(20)
    times = [time for time, _, _ in rig.plc.writes if time < 20]
    assert np.diff([*times, 20]).max() < 2.1 * latencies[0] + latencies[1]
    assert len(times) >= 9 and not rig.said("hold")


@pytest.mark.parametrize("beside", [{}, {"F": wired_loop(address=2, max_age=3)}])
@pytest.mark.parametrize("period", [2, 5])
def test_one_refused_write_is_harmless_on_a_device_slower_than_the_scan(period, beside):
    rig = Rig({"L": wired_loop(period=period)} | beside, timeout=1)
    write, refusals = rig.plc.write, [BUSY]

    async def refuses_once(tags, values):
        results = await write(tags, values)
        return [
            refusals.pop() if refusals and tag.location() == "holding 0" else result
            for tag, result in zip(tags, results, strict=True)
        ]

    rig.at(0, latency=0.15, values={"input 2": 50, "holding 2": 40}).at(9, write=refuses_once)
    assert rig.run(30).plc.written(0, 29.9).min() > 40 and not refusals


def test_a_slow_loop_acts_on_the_reading_of_its_own_period():
    rig = Rig(period=5, timeout=1, alarms=HIGH).at(0, latency=0.15).at(9, values={"input 0": 80})
    assert rig.run(12).plc.written(10, 10.5).tolist() == [5]


def test_a_hold_is_logged_with_its_cause_though_the_retry_has_worked():
    rig = Rig().at(1, write_fault=BUSY).at(1.1, write_fault=None).run(2)
    assert rig.said("hold, output 40.11; writing the output: busy")


@pytest.mark.parametrize("user", ["relay", "heartbeat"])
def test_one_lost_read_of_a_slow_loop_does_not_block_its_device(user):
    loops, beat = {"S": wired_loop(period=30)}, {"tag": RELAY}
    if user == "relay":
        loops["L"] = wired_loop(pv=ELSEWHERE, out=RELAY, pulse={"cycle": 4})
    rig = Rig(loops, ("plc", "b"), sections={"heartbeat": [beat]} if user == "heartbeat" else {})
    rig.at(30, mute=True).at(30.1, mute=False).run(32)
    assert len(rig.plc.written(30.5, 31.5, "coil 1")) == 10


@pytest.mark.parametrize("lag", [0.3, 1.2])
@pytest.mark.parametrize("upset", [None, "write_fault", "mute", "suspension"])
def test_a_lagging_readback_is_no_foreign_write_and_undoes_no_output(lag, upset):
    rig = with_device(Rig(mode="manual"), Lagging({"input 0": 50, "holding 0": 80})).at(0, lag=lag)
    operate(rig, 2, output=10)
    if upset == "suspension":
        rig.at(2.05, lambda: rig.suspend(0.4))
    elif upset:
        rig.at(2.2, **{upset: BUSY}).at(2.3, **{upset: None})
    assert set(rig.run(8).plc.written(2, 7.9)) == {10} and rig.mode_at(7) == "manual"
    assert not rig.said("foreign")


def test_nor_is_one_that_shows_an_output_going_to_and_fro():
    rig = with_device(Rig(mode="manual"), Lagging({"input 0": 50, "holding 0": 80})).at(0, lag=0.5)
    for step, output in enumerate([10, 80, 30, 80]):
        operate(rig, 2 + step / 10, output=output)
    assert not rig.run(4).said("foreign")


def test_an_earlier_output_that_comes_back_is_a_foreign_write():
    rig = Rig(mode="manual").at(1.3, values={"holding 0": 40})
    operate(rig, 1, output=10)
    assert rig.run(2).said("found at 40, not at our 10")


def test_a_plc_that_puts_the_valve_back_while_we_are_away_is_not_overruled():
    rig = Rig(mode="manual", safe_output="hold").at(0, values={"holding 0": 0})
    operate(rig, 1, output=60)
    rig.at(1.05, lambda: (rig.suspend(1), rig.plc.values.update({"holding 0": 0})))
    assert set(rig.run(6).plc.written(1.1)) == {0} and rig.mode_at(5.5) == "manual"


@pytest.mark.parametrize("period", [0.1, 5])
def test_readbacks_take_turns_on_a_loaded_line(period):
    loops = {f"L{n}": wired_loop(address=2 * n, period=period if n > 3 else 0.1) for n in range(8)}
    values = {f"{table} {2 * n}": 50 for n in range(8) for table in ("input", "holding")}
    rig = with_device(Rig(loops, timeout=1), SerialLine(values)).run(30)
    assert not [e for e in rig.entries if e.time > 2 and "hold" in e.message]
    assert rig.plc.seen == values.keys()


@pytest.mark.parametrize("call", ["read", "write"])
@pytest.mark.parametrize(("reading", "delay"), [(math.nan, 2), (80, 0)])
def test_control_and_protection_go_on_through_stalls_that_recur(call, reading, delay):
    rig = stalling(call, 0.4, max_age=3, alarms=HIGH).at(10, values={"input 0": reading}).run(16)
    assert len(rig.plc.written(5, 10)) >= 10 and rig.plc.written(0, 10).min() > 40
    assert rig.plc.written(0, 11.3 + delay)[-1] == 5


@pytest.mark.parametrize("call", ["read", "write"])
def test_a_dead_sensor_ends_in_safe_through_stalls_longer_than_max_age(call):
    rig = stalling(call, 0.7).at(10, values={"input 0": math.nan}).run(20)
    assert set(rig.plc.written(14.5)) == {5}


def test_writes_that_stalls_keep_from_leaving_are_a_fault():
    rig = Rig()

    def stall_after_each_decision():
        device = rig.live.devices["plc"]
        send = device.send
        device.send = lambda *write: (send(*write), rig.suspend(0.7))

    rig.at(1, stall_after_each_decision).run(9)
    assert rig.plc.written(1, 6)[0] == 5 and rig.said("keeps being held up")


def test_a_second_suspension_during_the_check_is_heeded_too():
    rig = Rig(max_age=3).at(1.05, lambda: rig.suspend(0.5))
    read = rig.plc.read

    async def overtaken(tags):
        values = await read(tags)
        del rig.plc.read
        rig.suspend(0.5)
        rig.plc.values["holding 0"] = 0
        return values

    assert rig.at(1.04, read=overtaken).run(4).plc.written(1.1, 3.9).max() < 1


def test_not_even_a_trip_writes_on_a_permit_from_before_a_suspension():
    rig = Rig(permit=PERMIT, alarms=HIGH, max_age=3).at(0, values={"coil 0": 1, "input 0": 80})
    read = rig.plc.read

    async def overtaken(tags):
        values = await read(tags)
        del rig.plc.read
        rig.suspend(1)
        rig.plc.values["coil 0"] = 0
        return values

    assert len(rig.at(1, read=overtaken).run(4).plc.written(1)) == 0


def with_a_slow_way_back(rig):
    """A reply holds the values of its request, and comes after a scan that is overdue."""
    read = rig.plc.read

    async def late(tags):
        values = await read(tags)
        await asyncio.sleep(0.05)
        await asyncio.sleep(0.002)
        return values

    return rig.at(0, read=late, values={"coil 0": 1})


@pytest.mark.parametrize("keys", [{}, {"permit": PERMIT}])
@pytest.mark.parametrize(
    ("hiccups", "seconds"), [((13, 17), 25), ((13, 17), 0.5), ((23, 25, 27), 25), ((23, 27), 1)]
)
def test_earlier_stalls_excuse_no_suspension(hiccups, seconds, keys):
    rig = with_a_slow_way_back(Rig(period=10, timeout=1, **keys))
    for time in hiccups:
        rig.at(time, lambda: rig.suspend(0.5))
    rig.at(30.03, lambda: (rig.suspend(seconds), rig.plc.values.update(TAKEN_AWAY))).run(71)
    written = rig.plc.written(30, 70.9)
    assert len(written) == 0 if keys else written[0] <= 1


@pytest.mark.parametrize("call", ["read", "write"])
@pytest.mark.parametrize("seconds", [0.6, 2])
@pytest.mark.parametrize("latency", [0.001, 0.02, 0.15])
def test_a_blocking_driver_keeps_no_safe_output_from_another_device(call, seconds, latency):
    rig = Rig({"L": wired_loop(permit=PERMIT), "M": wired_loop("b", max_age=9)}, ("plc", "b"), 1)
    works = getattr(rig.devices["b"], call)

    async def blocks(*arguments):
        rig.suspend(seconds)
        return await works(*arguments)

    rig.at(0, latency=latency, values={"coil 0": 1}).at(2, device="b", **{call: blocks})
    rig.at(3, values={"input 0": math.nan}).run(30)
    assert rig.plc.written(0, 6 + 5 * seconds)[-1] == 5
    assert len(rig.devices["b"].written(20, 29)) > 0


@pytest.mark.parametrize("permit", [0, 1])
def test_a_trip_that_meets_a_stall_waits_only_for_its_permit(permit):
    rig = with_a_slow_way_back(Rig(period=10, timeout=1, permit=PERMIT, alarms=HIGH))
    rig.at(15, values={"input 0": 80})
    rig.at(20.03, lambda: (rig.suspend(0.4), rig.plc.values.update({"coil 0": permit}))).run(29)
    assert rig.plc.written(20, 21).tolist() == [5] * permit


def test_a_held_output_that_was_never_found_is_unsafe_at_the_end():
    rig = Rig(permit=PERMIT, safe_output="hold").at(0, values={"coil 0": 0, "holding 0": 6553.5})
    rig.at(2, values={"coil 0": 1}).run(8)
    assert rig.live.unsafe == ["L"] and rig.said("position is unknown") and not rig.said("nan")
