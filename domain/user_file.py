"""Reading a file that a user names."""

from pathlib import Path

from domain.errors import InputError
from domain.text import did_you_mean

MEGABYTE = 1_000_000


def read_user_file(path: Path, what: str, max_megabytes: int) -> bytes:
    """The file's bytes. `what` names it in messages, as in "the price file"."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > max_megabytes * MEGABYTE
            data = b"" if too_large else file.read(max_megabytes * MEGABYTE + 1)  # a pipe has no size
    except FileNotFoundError:
        beside = [other.name for other in path.parent.glob("*") if other.suffix.lower() == path.suffix.lower()]
        raise InputError(f"{what} {path} does not exist{did_you_mean(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {what} {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > max_megabytes * MEGABYTE:
        raise InputError(f"{what} {path} is larger than the limit of {max_megabytes} MB")
    return data
