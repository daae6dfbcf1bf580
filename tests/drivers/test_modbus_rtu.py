import asyncio

import pytest
from support.drivers import eventually, instrument, opened, tag
from support.raw_modbus import RawDevice, with_crc
from support.virtual import VirtualLoop, run

from loopwright.drivers import Fault, Quality
from loopwright.drivers.modbus import rtu


class Bus:
    """Units on one line. Each answers in order, but keeps its replies back while `held`."""

    def __init__(self, *units):
        self.units = {
            unit: RawDevice(holding={0: unit * 100, 50: unit * 100 + 50}) for unit in units
        }
        self.held, self.ignored, self.backlog, self.asked = set(), set(), [], []
        self.spoil = lambda frame: frame
        self.echoes = False

    def __call__(self, frame, send):
        self.asked.append(frame[0])
        if self.echoes:
            send(frame)
        if frame[0] in self.units and frame[1] not in self.ignored:
            self.backlog.append(with_crc(frame[:1] + self.units[frame[0]].answer(frame[1:-2])))
        for reply in [reply for reply in self.backlog if reply[0] not in self.held]:
            self.backlog.remove(reply)
            send(self.spoil(reply))


def on_bus(bus, conversation, units=(1,), loop_factory=VirtualLoop, **more):
    async def connected():
        async with instrument(bus) as port:
            keys = {
                "driver": "modbus-rtu",
                "port": port,
                "timeout": 0.05,
                "baudrate": 115200,
            } | more
            async with opened(**keys, unit=units[0]) as first:
                if len(units) == 1:
                    return await conversation(first)
                async with opened(**keys, unit=units[1]) as second:
                    return await conversation(first, second)

    return run(connected(), loop_factory)


def test_two_units_share_a_bus():
    async def conversation(first, second):
        await second.write([tag(0)], [7])
        return await asyncio.gather(first.read([tag(0), tag(50)]), second.read([tag(0), tag(50)]))

    assert on_bus(Bus(1, 2), conversation, (1, 2)) == [[100, 150], [7, 250]]


@pytest.mark.parametrize("unanswered", [1, 2, 5, 150, 151])
def test_a_late_reply_is_never_taken_for_the_next_answer(unanswered):
    bus = Bus(1)

    async def conversation(driver):
        bus.held = {1}
        for _ in range(unanswered):
            assert (await driver.read([tag(0)]))[0].quality == Quality.NO_REPLY
        await asyncio.sleep(1)  # longer than any quiet period
        bus.held = set()  # the old replies now come just ahead of the new one
        return await eventually(
            lambda: driver.read([tag(50)]), lambda r: not isinstance(r[0], Fault)
        )

    assert on_bus(bus, conversation)[-1] == [150]


def test_a_unit_that_ignores_other_functions_is_reached_again():
    bus = Bus(1)

    async def conversation(driver):
        bus.ignored = {1, 2, 3, 4}
        await driver.read([tag(0)])
        bus.ignored = {1, 2, 4}
        await eventually(lambda: driver.read([tag(0)]), lambda result: result == [100])
        return asyncio.get_running_loop().time()

    assert on_bus(bus, conversation) < rtu._LONGEST_DOUBT + 0.5


def test_a_write_is_sent_once_to_a_unit_that_ignores_other_functions():
    bus = Bus(1)

    async def conversation(driver):
        values = iter(range(1000))
        bus.ignored = {1, 2, 3, 4, 6}
        await driver.write([tag(0)], [next(values)])
        bus.ignored = {1, 2, 3, 4}
        await eventually(lambda: driver.write([tag(0)], [next(values)]), lambda r: r == [None])

    on_bus(bus, conversation)
    written = [value for _, _, value in bus.units[1].requests]
    assert written and written == sorted(set(written))


def test_noise_before_a_reply_is_skipped_and_a_bad_crc_is_no_value():
    bus = Bus(1)

    async def conversation(driver):
        bus.spoil = lambda frame: b"\x00\x01\x03\xff" + frame
        clean = await driver.read([tag(0)])
        bus.spoil = lambda frame: frame[:4] + b"\x77" + frame[5:]
        return clean + await driver.read([tag(0)])

    value, fault = on_bus(bus, conversation)
    assert value == 100 and fault.quality == Quality.NO_REPLY


def test_the_echo_of_a_write_is_no_confirmation():
    bus = Bus(1)
    bus.echoes = True

    async def conversation(driver):
        results = await driver.write([tag(0)], [7]) + await driver.read([tag(0)])
        results += await driver.write([tag(999)], [7])
        bus.held = {1}
        return results + await driver.write([tag(0)], [8])

    written, value, refused, unanswered = on_bus(bus, conversation, echo=True)
    assert (written, value) == (None, 7)
    assert (refused.quality, unanswered.quality) == (Quality.REFUSED, Quality.NO_REPLY)


@pytest.mark.parametrize(
    ("echoes", "message"), [(True, "set 'echo: true'"), (False, "no echo and reply")]
)
@pytest.mark.parametrize("coils", [1, 20])  # the reply for 20 is as long as the request
def test_a_wrong_echo_setting_is_named(echoes, message, coils):
    bus = Bus(1)
    bus.echoes, bus.units[1] = echoes, RawDevice(coil=dict.fromkeys(range(coils), 1))

    async def conversation(driver):
        tags = [tag(address, table="coil") for address in range(coils)]
        return [(await driver.read(tags))[0] for _ in range(6)]

    assert all(message in fault.reason for fault in on_bus(bus, conversation, echo=not echoes))


@pytest.mark.parametrize("units", [(1,), ()])  # the unit may be dead
def test_an_echo_is_found_on_a_bus_that_is_only_written(units):
    bus = Bus(*units)
    bus.echoes = True

    async def conversation(driver):
        return [(await driver.write([tag(0)], [7]))[0] for _ in range(3)]

    assert all("set 'echo: true'" in fault.reason for fault in on_bus(bus, conversation))


def test_a_mute_unit_leaves_the_other_its_rate():
    async def conversation(live, mute):
        clock = asyncio.get_running_loop().time

        async def poll(driver):
            answers = []
            for scan in range(100):
                await asyncio.sleep(0.1 * scan - clock())
                answers.append((await driver.read([tag(0)]) == [100], clock() - 0.1 * scan))
            return answers

        return (await asyncio.gather(poll(mute), poll(live)))[1]

    bus = Bus(1)
    assert all(good and delay < 0.1 for good, delay in on_bus(bus, conversation, (1, 2)))
    assert bus.asked.count(2) < 25


def test_a_missing_port_is_a_fault_and_is_opened_when_it_appears(tmp_path):
    async def conversation():
        async with opened(driver="modbus-rtu", port=str(tmp_path / "tty")) as driver:
            (fault,) = await driver.read([tag(0)])
            async with instrument(Bus(1)) as port:
                (tmp_path / "tty").symlink_to(port)
                await eventually(lambda: driver.read([tag(0)]), lambda result: result == [100])
            return fault, *await driver.read([tag(0)])

    absent, unplugged = run(conversation(), VirtualLoop)
    assert "No such file" in absent.reason and unplugged.quality == Quality.NO_REPLY


@pytest.mark.parametrize("hang_up", [False, True])
def test_a_gateway_carries_rtu_over_tcp(hang_up):
    device = RawDevice(holding={0: 1, 1: 2})
    device.hang_up = hang_up

    async def conversation():
        async with (
            device.serving(rtu=True) as port,
            opened(driver="modbus-rtu", host="127.0.0.1", port=port, timeout=5) as driver,
        ):
            assert await driver.write([tag(0), tag(1)], [8, 9]) == [None, None]
            return [await driver.read([tag(0), tag(1)]) for _ in range(5)]

    assert run(conversation()) == [[8, 9]] * 5
