from pathlib import Path

import pytest

from loopwright._base.errors import InputError
from loopwright.records.reading import read_record


def rows(header):
    """Each column starts at its own number, counted from 0."""
    width = header.count(",")
    return [[t, *(n + t * t / 2 for n in range(1, width + 1))] for t in range(8)]


def test_a_rockwell_loop():
    record = read_record(Path(__file__).parents[1] / "data" / "logix_cv.csv")
    assert (record.input_name, record.output_name, record.warnings) == ("CV", "PV", ())
    assert (record.setpoint[0], list(record.others)) == (55, ["Ambient"])


@pytest.mark.parametrize(
    ("names", "options", "input", "output"),
    [
        ("x,TIC1.CV,TIC1.PV", {}, "TIC1.CV", "TIC1.PV"),
        ("x,TIC1.PV,TIC1.CVEU", {}, "TIC1.CVEU", "TIC1.PV"),
        ("Temp_CV,Temp_PV,x", {}, "Temp_CV", "Temp_PV"),
        ("power,PV,CV (%)", {}, "CV (%)", "PV"),
        ("x,CV,temperature", {}, "CV", "temperature"),
        ("x,CV,MV", {}, "MV", "CV"),
        ("x,C1.CV,C1.MV", {}, "C1.MV", "C1.CV"),
        ("ambient temp,MV1,CV1", {}, "MV1", "CV1"),
        ("CV1,CV2,MV1,MV2", {"input": "MV2"}, "MV2", "CV2"),
        ("CV,PV,MV", {}, "MV", "PV"),
        ("a.PV,a.CV,b.MV,b.CV", {"output": "a.PV"}, "a.CV", "a.PV"),
        ("a.PV,a.CV,b.MV,b.CV", {"input": "b.MV"}, "b.MV", "b.CV"),
        ("flow,valve,level", {"disturbances": ["flow"]}, "valve", "level"),
    ],
)
def test_which_are_the_input_and_the_output(read_rows, names, options, input, output):
    record = read_rows(f"time,{names}", rows(f"time,{names}"), **options)
    assert (record.input_name, record.output_name) == (input, output)


@pytest.mark.parametrize(
    ("names", "column"),
    [
        ("u,y,Setpoint", 3),
        ("u,y,x", None),
        ("a.OP,a.PV,b.SP,a.SP", 4),
        ("a.OP,a.PV,b.SP", None),
        ("TIC1_OP,TIC1_PV,TIC12_SP,TIC1_SP", 4),
        ("Q2,T2,SP1,SP2", 4),
        ("valve,temperature,flow SP", None),
        ("valve,temperature,flow SP,temp SP", 4),
        ("valve,temperature,setpoint_degC", 3),
        ("TIC1.OP,TT7.PV,TIC1.SP", 3),
        ("FIC2.OP,TIC1.PV,FIC2.SP,FIC2.PV", None),
    ],
)
def test_the_set_point_is_the_loops_own(read_rows, names, column):
    record = read_rows(f"time,{names}", rows(f"time,{names}"), input="2", output="3")
    assert (None if record.setpoint is None else record.setpoint[0]) == column


def test_other_columns_are_taken_without_complaint(read_rows):
    flawed = ["Bad", 2, "2..5", -9999, 3, "", "inf", 4]
    table = [[t, t + 1, t // 4, t * t, t % 2, t % 3, 7, "x", flawed[t]] for t in range(8)]
    record = read_rows("time,n,u,y,mode,sp,fixed,note,feed", table)
    assert {name: values.tolist() for name, values in record.others.items()} == {
        "feed": [2, 2, 2, 2, 3, 3, 3, 4]
    }
    assert record.warnings == ()


def test_limits_on_further_columns(read_rows):
    header = "time,u,y," + ",".join(f"x{n}" for n in range(20))
    record = read_rows(header, rows(header), disturbances=["x0", "5"])
    assert list(record.disturbances) == ["x0", "x1"]
    assert list(record.others) == [f"x{n}" for n in range(2, 14)]
    with pytest.raises(InputError, match="at most 4"):
        read_rows(header, rows(header), disturbances=list("45678"))
    with pytest.raises(InputError, match="already"):
        read_rows(header, rows(header), input="u", disturbances=["u"])
    with pytest.raises(InputError, match="--disturbance 'z' is not a column"):
        read_rows(header, rows(header), disturbances=["z"])
