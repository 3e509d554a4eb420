from pathlib import Path
from typing import Annotated

import typer


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    port: Annotated[
        int | None, typer.Option(metavar="P", min=0, max=65535, help="Default: the site's, or 8000.")
    ] = None,
    host: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="To listen on. Default: the site's, or 127.0.0.1.")
    ] = None,
    database: Annotated[
        str | None,
        typer.Option(metavar="URL", help="sqlite:///FILE or postgresql://... Default: a file beside the site file."),
    ] = None,
) -> None:
    """Run the service: the control loop, the console and the API."""
    from service.control.workers.executor import WorkerProcess

    spares = [WorkerProcess(), WorkerProcess()]  # they load their libraries while this process loads its own
    from service.runtime.logs import log_as_json
    from service.runtime.serving import serve

    log_as_json()
    serve(site, host, port, database, spares)
