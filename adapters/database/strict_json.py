"""Values as strict JSON that both databases accept."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from pydantic_core import PydanticSerializationError, to_json


def plain(value: object) -> Any:
    """Dataclasses, arrays and tuples become objects and lists. A number that is not finite becomes None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, str):
        return plain_text(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {plain_text(str(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    return plain_text(str(value))


def json_text(value: object) -> str:
    """A plan has tens of thousands of numbers, and Python's own encoder would hold up every thread for them."""
    try:
        return to_json(value, fallback=plain).decode()
    except PydanticSerializationError:  # text that is not Unicode
        return json.dumps(value, default=plain)


def plain_text(text: str) -> str:
    """PostgreSQL refuses a NUL, and UTF-8 a lone surrogate."""
    text = text.replace("\0", "\ufffd")
    return text if text.isascii() else text.encode(errors="replace").decode()
