"""The `[database]` section."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from domain.clock import DAY
from domain.site.section import Duration, Section

Retention = Annotated[Duration, Field(ge=DAY)]


class DatabaseSection(Section):
    url: str | None = None
    """`sqlite:///FILE` or `postgresql://USER@HOST/NAME`, with the password in PGPASSWORD or ~/.pgpass.
    By default a SQLite file beside the site file, with the same name and the ending `.db`."""
    spool: Path | None = None
    """The folder in which records wait for PostgreSQL. By default it is beside the site file."""
    spool_limit_mb: float = Field(500.0, ge=1)
    """How much may wait. Past it the oldest samples are dropped first, with an alarm."""
    lease: Annotated[Duration, Field(ge=1)] = 10.0
    """How long a standby on the same PostgreSQL waits for a silent leader, in real time."""
    sample_every: Duration = 60.0
    """How often each sensor's reading is kept. A change of its fault, or of a status, is always kept."""
    keep_samples: Retention = 30.0 * DAY
    """How long single samples are kept."""
    keep_hourly: Retention = 1830.0 * DAY
    """How long each hour's mean, lowest and highest value are kept."""
    keep_plans: Retention = 90.0 * DAY
    """How long plans and estimates are kept."""
    keep_events: Retention = 1830.0 * DAY
    """How long events and writes are kept. The audit trail is kept for ever."""
