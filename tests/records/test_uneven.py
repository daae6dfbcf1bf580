from pathlib import Path

import numpy as np
import pytest

from loopwright._base.errors import InputError
from loopwright.records.reading import read_record

DATA = Path(__file__).parents[1] / "data"


def steps_of(record):
    moves = np.diff(record.input, prepend=record.input_before)
    return (record.start + record.period * np.flatnonzero(moves)).tolist()


def test_a_record_logged_by_exception_keeps_its_times():
    record = read_record(DATA / "by_exception.csv")
    time, _, output = np.genfromtxt(DATA / "by_exception.csv", delimiter=",", skip_header=1).T
    known = ~np.isnan(output)
    assert (record.period, steps_of(record), record.warnings) == (1, [100, 500, 900], ())
    assert np.array_equal(np.flatnonzero(record.logged), time[known])
    assert np.array_equal(record.output[record.logged], output[known])


@pytest.mark.parametrize("seed", range(30))
def test_points_at_any_times_keep_them(read_rows, seed):
    random = np.random.default_rng(seed)
    length = 10 ** random.uniform(1, 6)
    times = np.sort(np.append(random.uniform(0, length, 8 + seed), [0, length]))
    table = [[t, int(k >= 4), k] for k, t in enumerate(times)]
    record = read_rows("time (s),u,y", table)
    assert steps_of(record) == pytest.approx([times[4]], abs=length / 5000)
    points = record.output[record.logged].astype(int)
    assert np.flatnonzero(record.logged) * record.period == pytest.approx(
        times[points], abs=length / 5000
    )
    assert len(points) >= len(times) - 1
    assert record.warnings == ()


@pytest.mark.parametrize("blank", ["", "NaN"])
def test_an_output_that_is_logged_seldom(read_rows, blank):
    table = [[t, int(t >= 33), blank if t % 10 else t] for t in range(101)]
    record = read_rows("time,u,y", table)
    assert (steps_of(record), record.warnings) == ([33], ())
    assert np.flatnonzero(record.logged).tolist() == list(range(0, 101, 10))


@pytest.mark.parametrize("at", [303, 305, 309])
def test_a_step_between_even_rows(read_rows, at):
    table = [[t, "" if t else 0, t] for t in range(0, 1000, 10)] + [[at, 1, ""]]
    record = read_rows("time,u,y", sorted(table))
    assert (steps_of(record), record.logged.sum(), record.warnings) == ([at], 100, ())


def test_a_step_that_restarts_the_loggers_timer(read_rows):
    times = [*range(0, 900, 30), *range(892, 1800, 30)]
    assert steps_of(read_rows("time,u,y", [[t, int(t >= 892), t] for t in times])) == [892]


def test_a_step_before_the_outputs_second_point(read_rows):
    table = [[0, "", 5], [1, 0, ""], [40, 1, ""], [57, "", 6], [90, "", 7], [200, "", 8]]
    assert steps_of(read_rows("time,u,y", table)) == [40]
    late = read_rows("time,u,y", table[1:])
    assert (steps_of(late), late.logged[0]) == ([40], False)


def test_skipped_cells_and_gaps_are_not_logged(read_rows):
    table = [[t, int(t > 3), "Bad" if t == 7 else t] for t in range(60) if not 20 <= t < 25]
    record = read_rows("time,u,y", table)
    assert np.flatnonzero(~record.logged).tolist() == [7, 20, 21, 22, 23, 24]
    assert "1 long gap" in record.warnings[1]


@pytest.mark.parametrize("drifts", [False, True])
def test_jitter_is_not_compression(read_rows, drifts):
    errors = np.random.default_rng(1).uniform(-0.2, 0.2, 900)
    times = np.arange(900) + (np.cumsum(errors) if drifts else errors)
    record = read_rows("time,u,y", [[t, int(t > 50), t] for t in times])
    assert (record.period, record.logged) == (pytest.approx(1, abs=0.02), None)


def test_a_step_at_the_first_time():
    record = read_record(DATA / "doubled_time.csv")
    assert (record.input_before, record.input[0], record.period, record.warnings) == (40, 45, 4, ())


@pytest.mark.parametrize("drift", [0, 0.01])
@pytest.mark.parametrize("every", [1, 2, 7])
@pytest.mark.parametrize("order", ["oldest first", "reversed", "sorted down"])
def test_steps_logged_as_two_rows(read_rows, order, every, drift):
    table, level = [], 40
    for t in range(20):
        if t % every == 0:
            table.append([t, level, t - drift])
            level += 5 if t < 10 else -3
        table.append([t, level, t])
    expected = [u for _, u, _ in {row[0]: row for row in table}.values()]
    if order != "oldest first":
        table = table[::-1] if order == "reversed" else sorted(table, key=lambda row: -row[0])
    record = read_rows("time,u,y", table)
    assert (record.input_before, record.input.tolist(), record.warnings) == (40, expected, ())
    assert record.output.tolist() == list(range(20))
    assert read_rows("time,u,y", table, since="14").input_before == expected[13]


def test_a_coarse_clock_is_not_taken_for_steps(read_rows):
    with pytest.raises(InputError, match="share a time"):
        read_rows("time,u,y", [[k // 2, k, k] for k in range(40)])
