import json

import typer


def command() -> None:
    """Print the site file's JSON Schema, for editors and validators."""
    from domain.site import Site

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    typer.echo(json.dumps(dialect | Site.model_json_schema(), indent=1))
