"""`loopwright schema`"""

from loopwright.cli.common import print_json


def schema() -> None:
    """Print the configuration's JSON Schema, for an editor."""
    from loopwright.config.schema import config_schema

    print_json(config_schema())
