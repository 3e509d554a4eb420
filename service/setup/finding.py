"""What `check` reports."""

from dataclasses import dataclass
from typing import Literal

from adapters.site_file import Fault

# An error stops `serve` from starting. A problem would spoil its work. A warning may be as intended.
Weight = Literal["error", "problem", "warning"]


@dataclass(frozen=True)
class Finding(Fault):
    weight: Weight = "problem"
