"""Conducting a run: its folder, resuming, signals and results."""
