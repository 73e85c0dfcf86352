"""From columns to trajectories."""
