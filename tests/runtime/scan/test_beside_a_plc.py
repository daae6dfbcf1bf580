import math

import numpy as np
import pytest
from support.virtual import BUSY, Rig, wired_loop

from loopwright import InputError


def at(table, address, device="plc"):
    return {"device": device, "table": table, "address": address}


def with_permit(value, **options):
    return Rig(permit=at("coil", 0), **options).at(0, values={"coil 0": value})


def test_without_the_permit_it_tracks_and_then_takes_over_without_a_bump():
    rig = with_permit(1).at(1, values={"coil 0": 0}).at(2, values={"holding 0": 77})
    rig.at(60, values={"coil 0": 1}).run(61)
    assert len(rig.plc.written(1, 60)) == 0
    assert (rig.mode_at(30), rig.column("L.out")[300]) == ("track", 77)
    assert rig.plc.written(60)[0] == pytest.approx(77.01)


def test_manual_takes_over_the_plcs_output_too():
    rig = with_permit(1, mode="manual").at(1, values={"coil 0": 0, "holding 0": 77})
    assert set(rig.at(2, values={"coil 0": 1}).run(3).plc.written(1, 3)) == {77}


@pytest.mark.parametrize("permit", [0, BUSY])
def test_not_even_the_safe_output_is_written_without_a_permit(permit):
    rig = with_permit(1).at(1, values={"coil 0": permit, "input 0": math.nan}).run(9)
    assert len(rig.plc.written(1)) == 0


def test_an_unreadable_permit_ends_in_a_bumpless_return():
    rig = with_permit(1).at(1, values={"coil 0": BUSY}).at(5, values={"coil 0": 1, "holding 0": 9})
    assert rig.run(6).plc.written(1)[0] == pytest.approx(9.01)


def test_the_heartbeat_counts_or_toggles_and_stops_with_the_scan():
    beats = [{"tag": at("holding", 9)}, {"tag": at("coil", 1), "period": "300ms"}]
    rig = Rig(sections={"heartbeat": beats})
    rig.at(1, lambda: rig.live._ticker.stop()).at(30, lambda: rig.live.stop()).run(None)
    assert list(rig.plc.written(location="holding 9")) == list(range(1, 11))
    assert list(rig.plc.written(location="coil 1")) == [1, 0, 1, 0]


def test_a_heartbeat_may_not_share_an_output():
    with pytest.raises(InputError, match=r"heartbeat\[0\]: loop L already writes there"):
        Rig(sections={"heartbeat": [{"tag": at("holding", 1)}]})


def test_a_set_point_tag_is_awaited_followed_and_outlasted():
    rig = Rig(setpoint=at("holding", 5)).at(0, values={"holding 5": BUSY})
    rig.at(1, values={"holding 5": 55}).at(2, values={"holding 5": 58})
    rig.at(3, values={"holding 5": 9999}).at(4, values={"holding 5": BUSY}).run(9)
    assert rig.mode_at(0.5) == "hold" and set(rig.plc.written(0, 1)) == {40}
    assert rig.plc.written(1)[0] == pytest.approx(40.005)
    assert set(rig.column("L.sp")[20:]) == {58} and rig.mode_at(8) == "auto"
    assert rig.said("9999 is outside the loop's range")


def test_a_dead_set_point_device_does_not_delay_the_loop():
    rig = Rig({"L": wired_loop(setpoint=at("input", 0, "dcs"))}, ("plc", "dcs"), timeout=1)
    times = [t for t, _, _ in rig.at(1, device="dcs", mute=True).run(9).plc.writes if 3 < t < 8]
    assert times == pytest.approx(0.1 * np.arange(30, 80) + 0.002)


def test_a_shadow_run_computes_and_writes_nothing():
    rig = with_permit(0, sections={"heartbeat": [{"tag": at("holding", 9)}]}).run(5, shadow=True)
    assert rig.plc.writes == []
    assert rig.column("L.out")[-1] == pytest.approx(40.5)


def test_after_refused_writes_the_safe_output_goes_first():
    rig = Rig().at(1, write_fault=BUSY).at(100, write_fault=None).run(101)
    assert rig.plc.written(1)[:3] == pytest.approx([5, 5.01, 5.02])
    assert (rig.mode_at(2), rig.mode_at(50)) == ("hold", "safe")
    assert rig.said("writing the output: busy")


@pytest.mark.parametrize(("until", "mode"), [(2, "auto"), (5, "manual")])
def test_after_fault_manual_latches_only_a_fault_that_reached_safe(until, mode):
    rig = Rig(after_fault="manual").at(1, values={"input 0": BUSY})
    rig.at(until, values={"input 0": 50}).run(9)
    assert rig.mode_at(8) == mode
    assert (set(rig.plc.written(5, 9)) == {5}) == (mode == "manual")


def test_a_spike_never_reaches_the_law_but_a_real_jump_does_in_time():
    rig = (
        Rig(checks={"max_rate": 10}).at(1, values={"input 0": 150}).at(1.1, values={"input 0": 50})
    )
    rig.at(2, values={"input 0": 59.5}).run(4)
    assert np.ptp(rig.plc.written(0, 4)) < 0.3
    assert [rig.mode_at(t) for t in (1, 1.1, 2.5, 3)] == ["hold", "auto", "hold", "auto"]


def test_a_frozen_measurement_is_a_fault_until_it_moves():
    rig = Rig(checks={"frozen_after": 3, "frozen_band": 0.1}).at(1, values={"input 0": 50.05})
    rig.at(8, values={"input 0": 51}).run(9)
    assert [rig.mode_at(t) for t in (2.9, 3.2, 6, 8)] == ["auto", "hold", "safe", "auto"]
    assert rig.said("has not moved for 3 s")


def test_a_cold_junction_tag_is_part_of_the_measurement():
    pv = at("input", 0) | {"type": "float32", "thermocouple": "K", "cold_junction": at("input", 4)}
    rig = Rig(pv=pv).at(0, values={"input 0": 3.096, "input 4": 25}).at(1, values={"input 4": BUSY})
    assert rig.run(2).column("L.pv")[5] == pytest.approx(100, abs=0.03)
    assert rig.mode_at(1.5) == "hold" and rig.said("cold junction: busy")
