"""The service's records and durable state, in SQLite or PostgreSQL."""
