"""The REST API. It reaches the running service through `OperatorInterface`, and the past through the store."""
