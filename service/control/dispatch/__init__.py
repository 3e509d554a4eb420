"""Carrying a plan out: the writes and the heartbeats."""
