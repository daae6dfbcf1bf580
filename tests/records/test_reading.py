import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from loopwright._base.errors import InputError
from loopwright.records.reading import read_record, source, workbook

HEATER = Path(__file__).parents[1] / "data" / "heater-steps.csv"
INPUT = [0.0, 0.0, 5.5, 5.5, 5.5, 2.0]
OUTPUT = [20.0, 20.25, 20.5, 21.75, 23.0, 24.5]
TIMES = [0, 2, 4, 6, 8, 10]
NEW_DAY = datetime.datetime(2024, 2, 1, 23, 59, 56)


def table(header="time,u,y", times=TIMES):
    rows = [f"{t},{u},{y}" for t, u, y in zip(times, INPUT, OUTPUT, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def stamps(pattern):
    return [(NEW_DAY + datetime.timedelta(seconds=t)).strftime(pattern) for t in TIMES]


def assert_clean(record):
    assert record.period == 2
    assert record.input.tolist() == INPUT
    assert record.output.tolist() == OUTPUT


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "test.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, **options)

    return read


def test_an_even_record_is_returned_exactly():
    record = read_record(HEATER, input_before=6)
    columns = np.loadtxt(HEATER, delimiter=",", skiprows=1).T
    assert (record.period, record.input_before, record.warnings) == (2, 6, ())
    assert (record.input_name, record.output_name) == ("voltage_V", "temperature_C")
    assert np.array_equal([record.input, record.output], columns[2:])
    assert read_record(HEATER).input_before == 9


FORMS = {
    "semicolons": table().replace(",", ";").replace(".", ","),
    "blanks": table("# time (s),u,y").replace(",", "   ").replace(".", ","),
    "tabs in UTF-16": table().replace(",", "\t").encode("utf-16"),
    "code page": table("time,u,y (°C)").encode("cp1252"),
    "full width": table().replace("0.", "\uff10\uff0e"),
    "no header": table(""),
    "titles": "Heater test, rig 3, Monday\nRate,2,3\n\n" + table(),
    "unit row": table("time,u,y\nms,V,°C", [t * 1000 for t in TIMES]),
    "minutes": table("Time [min],u,y", [t / 60 for t in TIMES]),
    "footer": table() + "Mean,3.1,21.7\nEnd of export\n",
    "newest first": "time,u,y\n" + "\n".join(reversed(table("").split())),
    "doubled": "time,u,y\n" + "\n".join(row for row in table("").split() for _ in "12"),
    "overlap": table() + "\n".join(table().split()[-3:]),
    "ISO": table(times=stamps("%Y-%m-%dT%H:%M:%S+01:00")),
    "month names": table(times=stamps("%d-%b-%y %I:%M:%S %p")),
    "midnight": table(times=stamps("%H:%M:%S")),
    "date and time": table("date,time,u,y", stamps("%Y/%m/%d,%H:%M:%S")),
    "Unix ms": table(times=[1_700_000_000_000 + t * 1000 for t in TIMES]),
    "one day": table(times=[f"01/02/2024 10:00:{t:02}" for t in TIMES]),
    "controller output": table("time,Output,PV"),
    "process output": table("time,input,output"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_equal_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table"),
        ("u,y\n0,1\n1,2\n1,3\n", {}, "--period"),
        (table("time,a,b"), {}, "columns are 1 'time', 2 'a', 3 'b'"),
        (table(), {"input": "valve"}, "--input 'valve' is not a column"),
        (table(), {"input": "y", "output": "3"}, "must differ"),
        (table(), {"period": 1}, "time column gives 2 s"),
        (table(), {"period": float("nan")}, "--period must"),
        (table(), {"encoding": "klingon"}, "--encoding"),
        (table(times=stamps("%d/%m/%Y %H:%M:%S")), {}, "csv:4: .*--date-order"),
        (table(times=[f"10:0{n}" for n in range(6)]), {}, "csv:2: .*hours or minutes"),
        (table(times=[0, 2, 4, 0, 2, 4]), {}, "csv:5: time runs backwards"),
        (table(times=[0, 0, 0, 1, 1, 1]), {}, "share a time"),
        (table(times=[0, 2, 4, 6, 8, 1e9]), {}, "csv:7: .*limit of 2,000,000"),
        (table("time (ticks),u,y"), {}, "unit of 'time \\(ticks\\)'"),
        (table().replace("21.75", "21,75"), {}, "csv:5: 4 cells"),
        (table().replace(".", ","), {}, "csv:1: the header has 3"),
        (table().replace("21.75", "21..75"), {}, "csv:5: '21..75'"),
        (table().replace("21.75", '"21.75'), {}, "csv:5: a quotation mark"),
        ("t;u;y\n0;0;1,200\n1;1;1,300\n2;1;1,400\n", {}, "csv:2: '1,200'.*--decimal"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    ],
)
def test_the_message_names_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_options_settle_what_is_ambiguous(read):
    assert_clean(read(table(times=stamps("%d/%m/%Y %H:%M:%S")), date_order="dmy"))
    assert_clean(read(table(times=[0, 0, 0, 1, 1, 1]), time="none", period=2))
    assert_clean(read(table("a,Left (V),Right (K)"), time="1", input="LEFT", output="ri"))
    grouped = "t;u;y\n0;0;1,200\n1;1;1,300\n2;1;1,400\n"
    assert read(grouped, decimal="comma").output.tolist() == [1.2, 1.3, 1.4]
    assert read(grouped, decimal="point").output.tolist() == [1200, 1300, 1400]


def test_missing_cells_and_gaps_are_filled_and_reported(read):
    record = read("t,u,y\n0,0,Bad\n1,0,1\n2,4,Bad\n3,,3\n4,4,4\n5,4,5\n10,2,10\n")
    assert record.input.tolist() == [0, 4, 4, 4, 4, 4, 4, 4, 4, 2]
    assert record.output.tolist() == list(range(1, 11))
    assert "line 5 (empty)" in record.warnings[0]
    assert "2 cell(s) of 'y'" in record.warnings[1]
    assert "5 s, ends on line 8" in record.warnings[2]


def test_a_step_before_the_first_row(read):
    content = "Time,T1,T2,Q1,Q2\n0,20,20,0,50\n1,20.1,21,0,50\n2,20.2,22,0,50\n"
    with pytest.raises(InputError, match="--input-before"):
        read(content)
    record = read(content, input_before=0)
    assert (record.input_name, record.output_name, record.input_before) == ("Q2", "T2", 0)
    assert "'T1' would also fit" in record.warnings[0]


def test_traces(read):
    rows = [f"{t},{t},{y},{u},auto,0" for t, u, y in zip(TIMES, INPUT, OUTPUT, strict=True)]
    header = "time,a.sp,a.pv,a.out,a.mode,a.quality"
    assert_clean(read("\n".join([header, "-2,,,,manual,1", *rows])))
    two_loops = "\n".join([header + ",b.pv,b.out", *(f"{r},{n},{n}" for n, r in enumerate(rows))])
    with pytest.raises(InputError, match="several loops"):
        read(two_loops)
    assert read(two_loops, output="b.pv").input_name == "b.out"


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "test.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Run 1")
    sheet.append(["When", "Valve", "Level"])
    for t, u, y in zip(TIMES, INPUT, OUTPUT, strict=True):
        sheet.append([NEW_DAY + datetime.timedelta(seconds=t), u, y])
    sheet["C3"] = "20,25"
    book.save(path)
    assert_clean(read_record(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_record(path)
    assert_clean(read_record(path, sheet="run 1"))


def test_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2**21))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        read_record(tmp_path / "large.xlsx")
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read("\n" * 2_000_001)
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        read(bytes(2**20 + 1))


@seed(1)
@settings(max_examples=60, deadline=None, database=None)
@given(st.lists(st.floats(-0.2, 0.2), min_size=40, max_size=40), st.integers(1, 39))
def test_jitter_never_moves_a_step(tmp_path_factory, jitter, step_at):
    path = tmp_path_factory.getbasetemp() / "jitter.csv"
    rows = [f"{k + j:.4f},{int(k >= step_at)},{k + j:.4f}" for k, j in enumerate(jitter)]
    path.write_text("\n".join(["time,u,y", *rows]))
    record = read_record(path)
    assert record.input.tolist() == [0] * step_at + [1] * (40 - step_at)
    assert record.period == pytest.approx(1, abs=0.02)
    assert np.diff(record.output)[1:-1] == pytest.approx(record.period, abs=0.005)


def with_output(row, value):
    lines = table().splitlines()
    lines[row + 1] = f"{TIMES[row]},{INPUT[row]},{value}"
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("value", "options"), [(-9999, {}), ("3276.7", {}), (-127, {"bad_values": [85, -127]})]
)
def test_a_stand_in_is_skipped(read, value, options):
    record = read(with_output(1, value), **options)
    assert_clean(record)
    assert f"line 3 ({value})" in record.warnings[0]


def test_a_reading_that_only_looks_like_a_stand_in_is_kept(read):
    pressures, pulse = [990, 990, 993, 996, 999, 1001], [0, 0, 65535, 0, 100, 100]
    rows = [f"{t},{u},{y}" for t, u, y in zip(TIMES, pulse, pressures, strict=True)]
    record = read("\n".join(["time,u,y", *rows]))
    assert (record.input.tolist(), record.output.tolist()) == (pulse, pressures)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("time,u,y,Quality", "{u},{y},Good", "{u},0,Bad"),
        ("time,Status,u,y", "192,{u},{y}", "24,99,0"),
        ("time,u,Quality,y,Quality", "{u},Good,{y},Good", "{u},Good,0,Uncertain_LastUsable"),
        ("time,u,y,y.Quality,u.Quality", "{u},{y},192,192", "{u},0,0,192"),
    ],
)
def test_a_value_of_bad_quality_is_skipped(read, header, good, bad):
    rows = [
        f"{t}," + (bad if t == 2 else good).format(u=u, y=y)
        for t, u, y in zip(TIMES, INPUT, OUTPUT, strict=True)
    ]
    record = read("\n".join([header, *rows]))
    assert_clean(record)
    assert "marks as bad or uncertain, the first on line 3" in record.warnings[0]


@pytest.mark.parametrize(("name", "cell"), [("pump status", "Bad"), ("status", "0")])
def test_another_signals_quality_or_an_unknown_code_is_passed_over(read, name, cell):
    header, *rows = table().splitlines()
    assert_clean(read("\n".join([f"{header},{name}", *(f"{row},{cell}" for row in rows)])))


def test_a_step_that_skipped_cells_hide_is_reported(read):
    hidden = read(table().replace("4,5.5,", "4,-9999,"))
    assert "changed while it was unknown, within the 4 s before line 5" in hidden.warnings[-1]
    assert len(read(table().replace("6,5.5,", "6,-9999,")).warnings) == 1
