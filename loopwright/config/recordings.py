"""Read the recorded loads that plants name. Plants themselves do no I/O."""

import re
from collections.abc import Mapping

from loopwright._base.errors import InputError
from loopwright._base.settings import Reading
from loopwright._base.yamlfile import PlacedDict
from loopwright.plants.disturbance import Recording
from loopwright.plants.settings import Disturbance, PlantSettings

_READER_KEYS = ("column", "time", "encoding", "decimal", "date_order", "sheet")
_OPTION = re.compile(r"(?<= )--(?P<name>[a-z][a-z-]+)(?: (?P<value>point|comma|dmy|mdy)\b)?")


def read_recordings(
    document: PlacedDict, plants: Mapping[str, PlantSettings | None], reading: Reading
) -> dict[str, Recording]:
    """By the name of the plant. Plants that play the same column share one."""
    recordings: dict[str, Recording] = {}
    known: dict[tuple[object, ...], Recording] = {}
    for name, plant in plants.items():
        if plant and (load := plant.disturbance).file and load.column is not None:
            key = (load.file, *(getattr(load, option) for option in _READER_KEYS))
            try:
                recordings[name] = known[key] = known.get(key) or _read(load)
            except InputError as error:
                place = ("plants", name, "disturbance", "file")
                reading.report(document, place, _in_our_words(str(error)))
    return recordings


def _read(load: Disturbance) -> Recording:
    # Few configurations need the reader, and every start would wait for its import.
    from loopwright.records.reading.one_column import read_signal
    from loopwright.records.reading.source import Source

    assert load.file
    source = Source(load.file)
    times, values = read_signal(source, **{key: getattr(load, key) for key in _READER_KEYS})
    warnings = (f"{load.file}: {_in_our_words(warning)}" for warning in source.warnings)
    return Recording(times, values, tuple(warnings))


def _in_our_words(message: str) -> str:
    """The reader speaks of a test and of `identify`'s options. Here those are keys."""
    message = message.replace(", or give --time none and --period", "")
    message = message.replace(": --column ", ": ")
    message = message.replace("with an input and an output", "with a time and a value")
    return _OPTION.sub(_as_key, message)


def _as_key(option: re.Match[str]) -> str:
    key = option["name"].replace("-", "_")
    if option.string[: option.start()].endswith(": "):  # it is the subject: "time 'x' is not ..."
        return key
    return f"'{key}: {option['value']}'" if option["value"] else f"the key '{key}'"
