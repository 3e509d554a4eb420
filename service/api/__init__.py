"""The REST API. It knows the running service through its desk, and the past through the store."""
