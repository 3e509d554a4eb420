"""Judging a replay: its bill, the limits that it breaks, and today's operation to compare it with."""
