"""`watermaster certificate`"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the two files.")] = Path(),
    name: Annotated[str, typer.Option(help="Of the files: NAME.der and NAME.key.pem.")] = "watermaster",
    host: Annotated[str | None, typer.Option(help="The machine that will use it. [default: this one]")] = None,
    uri: Annotated[str | None, typer.Option(help="The application's URI. [default: urn:HOST:watermaster]")] = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
) -> None:
    """Make a certificate and private key for the OPC UA client."""
    import json
    import socket

    from adapters.opcua.security.certificates import fingerprint, make_certificate

    host = host or socket.gethostname()
    certificate, key = out / f"{name}.der", out / f"{name}.key.pem"
    made = make_certificate(certificate, key, uri or f"urn:{host}:watermaster", host, days)
    print(f"Wrote {certificate}, valid until {made.not_valid_after_utc:%Y-%m-%d}, and its key {key}.")
    print(f"Have the server trust the certificate. Its SHA-256 is {fingerprint(made)}.")
    print('Add to [scada], with the server\'s own certificate in server.der:\n\nsecurity = "Basic256Sha256"')
    for setting, path in (("certificate", certificate), ("private_key", key)):
        print(f"{setting} = {json.dumps(str(path.resolve()), ensure_ascii=False)}")
    print('server_certificate = "server.der"')
