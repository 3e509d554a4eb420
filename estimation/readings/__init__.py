"""Checking each reading, and finding when it was measured."""
