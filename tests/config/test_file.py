import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.configs import EXAMPLES, config_of
from support.virtual import wired_loop

from loopwright import InputError, load_config
from loopwright.config.file import parse_config

MILL = (EXAMPLES / "sugar-mill.yaml").read_text(encoding="utf-8")
PLC = {"driver": "modbus-tcp", "host": "127.0.0.1"}


def line_of(text):
    return MILL[: MILL.index(text)].count("\n") + 1


def problems(text):
    with pytest.raises(InputError) as raised:
        parse_config(text, "mill.yaml")
    return str(raised.value).splitlines()


def test_all_problems_come_at_once_with_line_key_and_suggestion():
    text = MILL.replace("tau:", "tua:").replace("safe_output", "safe_ouput")
    text = text.replace("mode: auto", "mode: atuo").replace(
        "plant: heater, load", "plant: heatr, load"
    )
    assert problems(text) == [
        f"mill.yaml:{line_of('tau:')}: plants.heater.model.tua: unknown key; did you mean 'tau'?",
        f"mill.yaml:{line_of('safe_output')}: loops.TIC-101.safe_ouput: unknown key; "
        "did you mean 'safe_output'?",
        f"mill.yaml:{line_of('mode: auto')}: loops.TIC-101.mode: 'atuo' is not allowed here; "
        "did you mean 'auto'?",
        f"mill.yaml:{line_of('at: 5min')}: scenario[1].plant: no such plant; "
        "did you mean 'heater'?",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mode: auto", "setpoint: 90", "setpoint: duplicate key, first given on line"),
        ("safe_output: 0", "", "safe_output: this key is required .* 'hold'"),
        ("safe_output: 0", "safe_output: off", "a number or 'hold', not 'off'"),
        ("safe_output: 0", "safe_output: 120", "outside the loop's limits"),
        ("setpoint: 105", "setpoint: 105,5", "decimal point"),
        ("kp: 0.84", "kp: 0,84", "decimal comma"),
        ("kp: 0.84", "kp:0.84", "space after the colon"),
        ("setpoint: 105", "setpoint: true", "valid number"),
        ("setpoint: 105", "setpoint: .nan", "finite"),
        ("setpoint: 108", "setpoint: 1080", "outside the loop's range"),
        ("setpoint: 108", "output: 10", "add 'mode: manual'"),
        ("fault_delay: 2s", "fault_delay: 1:30", "not a duration"),
        ("fault_delay: 2s", "period: 250ms", "whole multiple"),
        ("    mode: auto", "\tmode: auto", "tab"),
        ("pv: {device: plc", "pv: {device: pcl", "pv.device: unknown device 'pcl'; did you mean"),
        ("modbus-tcp", "modbus_tcp", "did you mean 'modbus-tcp'"),
        ("table: holding", "table: input", "read-only"),
        ("type: float32", "type: int16, scale: 0.001", "do not fit int16"),
        ("table: input, address: 0", "register: 17", "five- or six-digit"),
        ("  heater:\n", "  =cmd():\n    model: 1/s\n  heater:\n", "not a usable name"),
        ("version: 1", "version: 2", "reads version 1"),
        ("version: 1", "version: !!python/name:os.system", "tags"),
        ("scenario:", "scenarios:", "did you mean 'scenario'"),
        ("range: [0, 200]", "range: [0, 200", "not valid YAML"),
    ],
)
def test_a_mistake_is_named_with_its_place(old, new, message):
    found = problems(MILL.replace(old, new))
    assert any(re.match(rf"mill\.yaml:\d+: .*{message}", line) for line in found), found


def test_yaml_traps_give_the_intended_value():
    text = MILL.replace("scale: 0.01", "scale: 1e-3").replace("unit: 1,", "unit: 010,")
    config = parse_config(text.replace("n: 10", "aznpic: off").replace("TIC-101", "007"))
    loop = config.loops["007"]
    assert (loop.pv.scale, config.devices["plc"].unit, loop.controller.aznpic) == (0.001, 10, None)
    assert config.scenario[0].loop == "007"
    assert "no" in parse_config(MILL.replace("TIC-101", "no")).loops


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes(MILL.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "c.yaml").loops["TIC-101"].unit == "°C"


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "c.yaml").write_bytes(MILL.encode("cp1252"))
    with pytest.raises(InputError, match=r"c\.yaml:1: byte 0xB0 .* UTF-8"):
        load_config(tmp_path / "c.yaml")


def test_two_loops_may_not_share_an_output_even_through_two_device_names():
    loops = {"A": wired_loop("one", 0), "B": wired_loop("two", 1)}
    with pytest.raises(InputError, match=r"loops\.B\.out: loop A already writes there"):
        config_of(devices={"one": PLC, "two": PLC}, loops=loops)
    assert len(config_of(devices={"one": PLC, "two": PLC | {"unit": 2}}, loops=loops).loops) == 2


def test_proportional_band_uses_both_spans():
    config = config_of(devices={"plc": PLC}, loops={"L": wired_loop(controller={"pb": 25})})
    assert config.loops["L"].standard_controller.kp == 2  # 50 of the range's 200 units move 100


def test_merge_keys_share_settings():
    text = MILL.replace("heater:\n", "heater: &h\n").replace(
        "\nloops:", "  other: {<<: *h, sensor: {noise: 2}}\nloops:"
    )
    other = parse_config(text).plants["other"]
    assert (other.sensor.noise, other.model.tau) == (2, 22.35)


def test_limits_of_size_and_nesting(tmp_path):
    assert "nested deeper" in problems("a: " + "[" * 100)[0]
    bomb = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    assert "limit of 1,000,000" in problems(bomb)[0]
    (tmp_path / "big.yaml").write_bytes(b"#" * 9 * 2**20)
    with pytest.raises(InputError, match="limit of 8 MiB"):
        load_config(tmp_path / "big.yaml")


TOKENS = re.split(r"([\w.-]+)", re.sub("#.*", "", MILL))
ODD_VALUES = [
    "",
    "[]",
    "{}",
    "[[1]]",
    "{a: b}",
    "null",
    "-1",
    "0",
    "1e999",
    "x",
    "true",
    "\0",
    "*a",
]


@pytest.mark.parametrize("value", ODD_VALUES)
def test_no_single_edit_gives_anything_but_a_placed_error(value):
    refused = 0
    for place in range(1, len(TOKENS), 2):
        try:
            parse_config("".join([*TOKENS[:place], value, *TOKENS[place + 1 :]]), "f")
        except InputError as error:
            refused += all(re.match(r"f:\d+: ", line) for line in str(error).splitlines()) or -999
    assert refused > 50


@given(st.text("abv: -[]{},#&*!|>'\"\n\t1\0é", max_size=40))
def test_random_text_is_refused_cleanly(text):
    assert problems(text)[0].startswith("mill.yaml:")
