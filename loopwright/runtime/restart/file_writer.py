"""The helper that saves a run's state. The file is always whole: the old one or the new one."""

import os
import time
from pathlib import Path
from typing import Any

from loopwright._base.documents import json_text
from loopwright._base.helper_process import received, reply

STATE_VERSION = 1


def replace_file(path: Path, text: str) -> None:
    draft = path.with_name(f"{path.name}.new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _document(configured: dict[str, Any], numbers: Any, items: dict[int, Any]) -> dict[str, Any]:
    loops = {}
    for index, (name, row) in enumerate(zip(configured, numbers.tolist(), strict=True)):
        goal, working, ratio, is_auto, tripped, safe_due, output = row
        state = {"setpoint": goal, "working_setpoint": working, "ratio": ratio, "output": output}
        state |= {"mode": "auto" if is_auto else "manual", "tripped": bool(tripped)}
        state["safe_due"] = bool(safe_due)
        loops[name] = {"state": state | items.get(index, {}), "configured": configured[name]}
    return {"version": STATE_VERSION, "saved_at": time.time(), "loops": loops}


def _serve() -> None:
    os.nice(5)
    messages = received()
    path, configured = next(messages)
    for numbers, items in messages:
        try:
            replace_file(Path(path), json_text(_document(configured, numbers, items)))
        except OSError as error:
            reply(f"{path} cannot be written: {error.strerror}")
        else:
            reply(None)


if __name__ == "__main__":
    _serve()
