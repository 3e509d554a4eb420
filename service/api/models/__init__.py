"""What requests and responses hold. Values are in SI units, and times in ISO 8601."""
