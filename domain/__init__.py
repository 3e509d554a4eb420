"""Frozen values that every other package shares. SI units; times are UTC seconds since the epoch."""
