"""A model together with what its file says of how well it is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loopwright._base.errors import InputError
from loopwright._base.settings import Reading
from loopwright.plants.models import (
    LinearModel,
    model_file_of,
    read_model_document,
    transfer_function_of,
)
from loopwright.plants.transfer import TransferFunction

MOST_PLAUSIBLE = 200

_EDITED = "the model was edited after its fit, so its uncertainty is not known"
_WRONG_SIGN = (
    "the gain is smaller than its standard deviation, so its sign is in doubt; identify the "
    "record again, or step the input up and down several times"
)


@dataclass(frozen=True)
class KnownModel:
    """`doubts` are those of the `warnings` that make the model unfit for tuning."""

    function: TransferFunction
    plausible: tuple[TransferFunction, ...] = ()
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def plausible_mappings(
    model: LinearModel | None, plausible: Sequence[LinearModel]
) -> list[dict[str, Any]]:
    """For a file. The model itself comes first, so that an edit of it is noticed."""
    return (
        [each.as_mapping() for each in dict.fromkeys((model, *plausible))]
        if model and plausible
        else []
    )


def known_model(text: str) -> KnownModel:
    """From an expression, a mapping, or the name of a model file or a tuning report."""
    function = transfer_function_of(text)
    if not (path := model_file_of(text)):
        return KnownModel(function)
    document = read_model_document(path, Reading(path.parent))
    warnings, doubts = (_texts(document, key, path) for key in ("warnings", "doubts"))
    if document.get("status") == "refused" and not document.get("controller"):
        warnings += [f"the tuner refused this model: {document.get('reason')}"]
    if "doubts" not in document:  # the first release wrote none
        # It warned of every closed loop, also of one whose set point was stepped.
        is_poor = any(each.startswith("poor") for each in warnings)
        doubts = [each for each in warnings if is_poor and "looks closed-loop" in each]
        doubts += [_WRONG_SIGN] * _hides_its_sign(document)
    plausible = _listed(document, "plausible", path)
    if plausible and plausible[0] != document["model"]:
        plausible, warnings = [], [*warnings, _EDITED]
    variants = tuple(_variant(each, number, path) for number, each in enumerate(plausible[1:], 2))
    return KnownModel(function, variants, tuple(dict.fromkeys(warnings + doubts)), tuple(doubts))


def _listed(document: dict[str, Any], key: str, path: Path) -> list[Any]:
    values = document.get(key) or []
    if not isinstance(values, list) or len(values) > MOST_PLAUSIBLE:
        raise InputError(f"{path}: {key}: must be a list of at most {MOST_PLAUSIBLE}")
    return values


def _texts(document: dict[str, Any], key: str, path: Path) -> list[str]:
    """Without control characters, since they are shown in a terminal."""
    texts = map(str, _listed(document, key, path))
    return ["".join(c if c.isprintable() else " " for c in text) for text in texts]


def _variant(mapping: Any, number: int, path: Path) -> TransferFunction:
    try:
        if not isinstance(mapping, dict):
            raise InputError("must be a mapping")
        return transfer_function_of(mapping)
    except InputError as error:
        raise InputError(f"{path}: plausible, entry {number}: {error}") from None


def _hides_its_sign(document: dict[str, Any]) -> bool:
    spread = document.get("uncertainty")
    deviation = spread.get("gain") if isinstance(spread, dict) else None
    gain = document["model"].get("gain", math.inf)
    return (
        isinstance(deviation, int | float)
        and isinstance(gain, int | float)
        and deviation > abs(gain)
    )
