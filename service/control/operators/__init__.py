"""Operators' orders, and the interface through which the API reads and commands the service."""
