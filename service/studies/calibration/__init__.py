"""Calibrating a model on a history: the `calibrate` command."""
