"""A link to the console that signs its reader in."""

from urllib.parse import urlencode


def signed_in_link(address: str, token: str) -> str:
    """The token rides in the fragment, which browsers send to no server; the console removes it from the address."""
    return f"{address.rstrip('/')}/#{urlencode({'token': token})}"
