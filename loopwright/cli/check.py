"""`loopwright check`"""

import typer

from loopwright.cli.common import ConfigFile, Json, print_json, print_table


def check(config: ConfigFile, json: Json = False) -> None:
    """Check a configuration and show its loops."""
    from loopwright._base.units import format_duration
    from loopwright.runtime.config import load_config

    checked = load_config(config)
    if json:
        loops = {
            name: {"controller": loop.standard_controller.as_mapping()}
            for name, loop in checked.loops.items()
        }
        print_json({"valid": True, "loops": loops})
        return
    typer.echo(f"{config} is valid.")
    print_table(
        ["loop", "period", "measurement", "output", "gains", "action"],
        [
            [
                name,
                format_duration(loop.period or checked.scan.period),
                *(
                    f"{tag.device} {tag.location()}" if tag else f"plant {loop.plant}"
                    for tag in (loop.pv, loop.out)
                ),
                loop.standard_controller.gains,
                loop.controller.action,
            ]
            for name, loop in checked.loops.items()
        ],
    )
