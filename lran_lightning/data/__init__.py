"""Trajectories, their preparation and their windows."""
