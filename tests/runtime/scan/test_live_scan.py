import asyncio
import math
import time

import numpy as np
import pytest
from support.configs import one_loop
from support.virtual import BUSY, Rig, run, wired_loop

from loopwright import simulate
from loopwright.runtime.scan.histogram import Histogram
from loopwright.runtime.scan.ticker import Ticker, best_ticker

ONE_STEP = 0.0101  # what the rig's standing error adds in a scan


def test_the_start_continues_from_the_devices_output_and_the_end_is_safe():
    rig = Rig().run(1)
    assert rig.plc.written() == pytest.approx([*(40 + 0.01 * np.arange(1, 11)), 5])
    assert (rig.live.count, rig.live.missed, rig.live.unsafe) == (10, 0, [])


def test_safe_output_hold_leaves_the_valve_where_it_is():
    assert Rig(safe_output="hold").at(1, values={"input 0": math.nan}).run(9).plc.written(1) == (
        pytest.approx(40.1)
    )


def test_nothing_is_written_until_the_output_has_been_read():
    rig = Rig().at(0, values={"holding 0": math.nan}).run(5)
    assert rig.plc.writes == []
    assert rig.mode_at(4) == "track"
    assert "reading the output" in rig.live.engine.status.describe(0)


def test_initial_output_stands_in_for_an_output_that_cannot_be_read():
    rig = Rig(initial_output=20).at(0, values={"holding 0": BUSY}).run(1)
    assert rig.plc.written()[0] == pytest.approx(20.01)


def test_a_device_that_appears_late_is_taken_over_without_a_bump():
    rig = Rig().at(0, mute=True).at(10, mute=False).run(11)
    assert rig.plc.written()[0] == pytest.approx(40, abs=ONE_STEP)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e6, -11, BUSY])
def test_a_bad_measurement_holds_then_goes_safe_then_recovers_without_a_bump(bad):
    rig = Rig().at(1, values={"input 0": bad}).at(5, values={"input 0": 30}).run(6)
    assert rig.plc.written(1, 2.95) == pytest.approx(40.1)
    assert set(rig.plc.written(3, 5)) == {5}
    assert rig.plc.written(5)[0] == pytest.approx(5.03)
    assert [rig.mode_at(t) for t in (0.9, 1, 2.9, 3, 5)] == ["auto", "hold", "hold", "safe", "auto"]


@pytest.mark.parametrize("call", ["read_fault", "write_fault"])
def test_busy_for_one_scan_makes_no_bump_and_no_zero(call):
    rig = Rig().at(1, **{call: BUSY}).at(1.1, **{call: None}).run(2)
    moves = np.diff(rig.plc.written(0, 2))
    assert moves.min() >= 0 and moves.max() <= 2 * ONE_STEP
    assert rig.mode_at(1.5) == "auto"


def test_manual_does_not_need_the_measurement():
    events = {"scenario": [{"at": 1, "loop": "L", "output": 70}]}
    rig = Rig(mode="manual", sections=events).at(0.5, values={"input 0": math.nan}).run(9)
    assert set(rig.plc.written(0, 1)) == {40}
    assert set(rig.plc.written(1, 9)) == {70}


@pytest.mark.parametrize("timeout", [0.08, 1.0])
@pytest.mark.parametrize("back_at", [8, 8.33, 8.77])
def test_after_an_outage_control_resumes_from_where_the_valve_is(timeout, back_at):
    rig = Rig(timeout=timeout).at(1, mute=True).at(back_at, mute=False, values={"holding 0": 70})
    rig.run(11)
    assert [rig.mode_at(t) for t in (2, 5, 10.5)] == ["hold", "safe", "auto"]
    assert rig.plc.written(back_at, 11) == pytest.approx(70, abs=0.4)
    assert rig.said("no reply") and rig.said("answers again")
    messages = [entry.message for entry in rig.entries]
    assert "no reply" not in " ".join(messages[messages.index("answers again") :])


def test_a_measurement_is_used_once_and_goes_stale():
    rig = Rig(timeout=5).at(1, mute=True).run(3)
    assert rig.column("L.out")[9:] == pytest.approx(40.1)
    assert rig.said("no measurement younger than 0.5 s")


def test_a_device_slower_than_the_scan_still_integrates_in_real_time():
    rig = Rig(timeout=1).at(0, latency=0.12).run(20)
    assert rig.plc.written(0, 20)[-1] == pytest.approx(42, abs=0.1)
    assert not rig.said("hold")


def test_a_dead_device_delays_no_other():
    loops = {"L": wired_loop(), "D": wired_loop("dead")}
    rig = Rig(loops, ("plc", "dead"), timeout=3).at(1, device="dead", mute=True).run(10)
    assert [t for t, _, _ in rig.plc.writes[:100]] == pytest.approx(0.1 * np.arange(100) + 0.002)
    assert rig.live.unsafe == ["D"]
    assert rig.said("safe output NOT written")


def test_hours_of_suspension_give_one_bounded_step_and_no_burst():
    rig = Rig()
    rig.at(1.05, lambda: rig.suspend(7200)).run(7202)
    outputs = rig.plc.written()[:-1]
    assert np.diff(outputs).max() <= ONE_STEP
    assert rig.live.count == len(outputs) <= 21
    assert rig.live.count + rig.live.missed == 72020


def test_a_reply_that_waited_through_a_suspension_is_stale():
    rig = Rig()
    rig.at(1.0105, lambda: rig.suspend(60)).run(62)
    assert rig.said("no measurement younger")
    assert np.diff(rig.plc.written()[:-1]).max() <= ONE_STEP


def test_a_loop_may_run_at_a_multiple_of_the_scan():
    assert Rig(period="500ms").run(2).plc.written() == pytest.approx([40.05, 40.1, 40.15, 40.2, 5])


def test_a_bug_in_the_scan_still_ends_at_the_safe_output():
    rig = Rig()
    rig.at(1, lambda: rig.live.row_sinks.append(lambda row: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        rig.run(5)
    assert rig.plc.values["holding 0"] == 5


def test_a_driver_that_raises_is_a_fault():
    rig = Rig()
    rig.at(1, rig.plc.values.clear).run(2)
    assert rig.said("the driver failed: KeyError")


def test_a_simulated_loop_runs_live_exactly_as_in_simulate():
    plant = {"sensor": {"noise": 0.1}, "valve": {"stiction": {"band": 0.2, "jump": 0.1}}}
    events = [{"at": 0, "setpoint": 1}, {"at": 10, "load": 1}]
    rig = Rig()
    rig.config = one_loop("exp(-s)/(5s+1)", {"kp": 2, "ti": 3, "td": 1}, 0.1, events, plant)
    assert (rig.run(20).column("L.out") == simulate(rig.config, 20).trace["L.out"]).all()


@pytest.mark.parametrize("kind", [Ticker, best_ticker])
def test_real_tickers_never_fire_early_or_twice(kind):
    async def collect():
        loop, ticks, done = asyncio.get_running_loop(), [], asyncio.Event()

        def on_tick(tick):
            ticks.append(tick)
            assert loop.time() >= ticker.origin + tick * 0.005 - 1e-6
            if len(ticks) == 3:
                time.sleep(0.05)  # an overrun
            if len(ticks) == 10:
                ticker.stop()
                done.set()

        ticker = kind(0.005, on_tick)
        ticker.start()
        await done.wait()
        return ticks

    steps = np.diff(run(collect()))
    assert steps.min() >= 1 and steps[2] >= 9


def test_the_histogram_gives_percentiles_within_one_percent():
    values, histogram = np.random.default_rng(0).lognormal(-8, 1, 20000), Histogram()
    for value in values:
        histogram.add(value)
    expected = 1e6 * np.percentile(values, [50, 99, 100])
    assert list(histogram.summary().values()) == pytest.approx(expected, rel=0.01)
