"""The schema. A change here needs a migration in `migrations/versions/`."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

metadata = MetaData(
    naming_convention={"pk": "%(table_name)s_pk", "uq": "%(table_name)s_%(column_0_N_name)s_key"},
)

Serial = BigInteger().with_variant(Integer(), "sqlite")  # SQLite counts up only an INTEGER key

series = Table(
    "series",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("subject", Text, nullable=False),
    UniqueConstraint("kind", "subject"),
)

samples = Table(
    "samples",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("time", Double, primary_key=True),
    Column("value", Double),
    Column("fault", Text),
    sqlite_with_rowid=False,
)

hourly = Table(
    "hourly",
    metadata,
    Column("series_id", Integer, primary_key=True),
    Column("time", Double, primary_key=True),
    Column("samples", Integer, nullable=False),
    Column("total", Double, nullable=False),
    Column("low", Double, nullable=False),
    Column("high", Double, nullable=False),
    sqlite_with_rowid=False,
)

estimates = Table(
    "estimates",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("time", Double, nullable=False),
    Column("document", JSON, nullable=False),
    Index("estimates_time", "time"),
)

plans = Table(
    "plans",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("plan_id", Text, nullable=False, unique=True),
    Column("time", Double, nullable=False),
    Column("end", Double, nullable=False),
    Column("method", Text, nullable=False),
    Column("cost", Double),
    Column("violations", Integer, nullable=False),
    Column("document", JSON, nullable=False),
    Index("plans_time", "time"),
)

writes = Table(
    "writes",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("write_id", Text, nullable=False, unique=True),
    Column("time", Double, nullable=False),
    Column("link", Text, nullable=False),
    Column("tag", Text, nullable=False),
    Column("setting", JSON, nullable=False),
    Column("reason", Text, nullable=False),
    Column("plan_id", Text),
    Column("answered_at", Double),  # this and the rest are empty until the read-back
    Column("outcome", Text),
    Column("read_back", JSON),
    Column("detail", Text),
    Index("writes_time", "time"),
)

events = Table(
    "events",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("time", Double, nullable=False),
    Column("kind", Text, nullable=False),
    Column("severity", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("clears", Boolean, nullable=False),
    Column("details", JSON, nullable=False),
    Index("events_time", "time"),
    Index("events_kind", "kind", "id"),
    Index("events_severity", "severity", "id"),
)

audit = Table(
    "audit",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("time", Double, nullable=False),
    Column("who", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("before", JSON),
    Column("after", JSON),
    Index("audit_time", "time"),
)

memory = Table(
    "memory",
    metadata,
    Column("key", Text, primary_key=True),
    Column("term", BigInteger, nullable=False),  # so that a former leader's late records change nothing
    Column("value", Text, nullable=False),  # JSON, but with Infinity and NaN allowed
)

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("created", Double, nullable=False),
    Column("expires", Double),
)

lease = Table(
    "lease",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # there is one row
    Column("holder", Text),
    Column("term", BigInteger, nullable=False),
    Column("expires", Double, nullable=False),
    Column("alone", Boolean, nullable=False),
    Column("standby_until", Double, nullable=False),
)

receipts = Table(
    "receipts",
    metadata,
    Column("run", Text, primary_key=True),
    Column("delivered", BigInteger, nullable=False),  # the last record of that run of the service to arrive
)
