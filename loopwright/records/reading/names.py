"""What a column's name says about it."""

import re
from enum import Enum


class Role(Enum):
    TIME = "time"
    INPUT = "input"
    OUTPUT = "output"
    OUT = "out"  # of the controller or of the process: the other columns tell
    CV = "cv"  # the control variable beside a PV, the controlled variable beside an MV
    SETPOINT = "set point"
    OTHER = "other"  # never a signal
    UNKNOWN = "unknown"


_UNIT_NAMES = {
    1e-9: "ns nanos nanoseconds",
    1e-6: "us \u03bcs usec micros microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes seg segundos 秒",
    60.0: "min mins minute minutes minuten minutos 分",
    3600.0: "h hr hrs hour hours std stunden heures horas",
    86400.0: "d day days",
}
SECONDS_PER = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names.split()}

_BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]")
# The first line that fits decides, so "heater temperature" is an output and "valve PV" too.
_ROLE_WORDS = [
    (Role.SETPOINT, "sp sv setpoint set ref reference target soll sollwert"),
    (Role.OTHER, "mode quality status state flag alarm error unnamed"),
    (Role.TIME, "time timestamp datetime date elapsed zeit temps tiempo tempo 时间"),
    (Role.OTHER, "sample index idx row no nr id count counter scan"),
    (Role.OUTPUT, "pv measurement measured istwert"),
    (Role.INPUT, "mv op co"),
    (Role.OUTPUT, "temperature temp temperatur temperatura température level"),
    (Role.INPUT, "voltage volts heater valve power pwm duty controller u q"),
    (Role.OUTPUT, "flow pressure speed response y"),
    (Role.INPUT, "input"),
    (Role.OUT, "out output"),
    (Role.CV, "cv cveu"),
]
_TAG_SUFFIXES = {
    "pv": Role.OUTPUT,
    "mv": Role.INPUT,
    "op": Role.INPUT,
    "out": Role.INPUT,
    "cv": Role.CV,
    "cveu": Role.CV,
}
_PART_NAMES = (
    "sp sv setpoint set point ref reference target soll sollwert pv measurement measured istwert "
    "mv op co cv cveu out output input eu value"
)
_PART_WORDS = frozenset(_PART_NAMES.split())


def without_unit(name: str) -> str:
    return _BRACKETS.sub("", name).strip()


def bracketed(name: str) -> list[str]:
    return _BRACKETS.findall(name)


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("mV", "").replace("mS", "ms"))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def loop_of(name: str) -> str:
    """The loop in a tag such as `FIC101.PV`, or nothing."""
    loop, _, suffix = without_unit(name).casefold().rpartition(".")
    return loop if suffix in _TAG_SUFFIXES else ""


def subject_of(name: str) -> tuple[str, ...]:
    """What a name says besides the signal's part in a loop: `tic`, `1` for `TIC1_SP`."""
    bare = without_unit(name)
    return (*(word for word in words(bare) if word not in _PART_WORDS), *re.findall(r"\d+", bare))


def part_of(name: str) -> str:
    """`pv`, `mv` or `cv` if the name has such an abbreviation, or nothing."""
    found = set(words(without_unit(name).rpartition(".")[2]))
    parts = {"pv": {"pv"}, "mv": {"mv", "op", "co"}, "cv": {"cv", "cveu"}}
    return next((part for part, known in parts.items() if found & known), "")


def role_of(name: str) -> Role:
    bare = without_unit(name)
    if loop_of(name):
        return _TAG_SUFFIXES[bare.casefold().rpartition(".")[2]]
    found = words(bare.rpartition(".")[2]) or words(bare)
    for role, known in _ROLE_WORDS:
        if not set(found).isdisjoint(known.split()):
            return role
    if found[:1] == ["t"]:
        units = found[1:] + words(" ".join(bracketed(name)))
        is_time = bare == "t" or not SECONDS_PER.keys().isdisjoint(units)
        return Role.TIME if is_time else Role.OUTPUT
    # One letter is too little: "h" is as often a level.
    return Role.TIME if len(bare) > 1 and bare.casefold() in SECONDS_PER else Role.UNKNOWN


def is_unit_row(row: tuple[str, ...]) -> bool:
    return any(
        cell.casefold() in SECONDS_PER or cell[:1] in ("%", "°", "(", "[") or cell == "degC"
        for cell in row
    ) and all(role_of(cell) in (Role.UNKNOWN, Role.TIME) for cell in row)
