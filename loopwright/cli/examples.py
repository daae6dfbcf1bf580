"""`loopwright examples`"""

from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.common import Json, print_json


def examples_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "configs"


def examples(
    folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path("configs"),
    json: Json = False,
) -> None:
    """Copy the example configurations out. Files that exist are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    outcome: dict[str, list[str]] = {"written": [], "kept": []}
    for source in sorted(path for path in examples_folder().iterdir() if path.is_file()):
        target = folder / source.name
        action = "kept" if target.exists() else "written"
        if action == "written":
            target.write_bytes(source.read_bytes())
        outcome[action].append(str(target))
        if not json:
            typer.echo(f"{action:8}{target}")
    if json:
        print_json(outcome)
