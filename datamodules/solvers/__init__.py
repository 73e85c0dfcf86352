"""Numerical solvers in plain NumPy."""
