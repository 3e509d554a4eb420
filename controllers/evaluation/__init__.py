"""Evaluating a replay: its bill, the limits that it breaks, and the baseline to compare it with."""
