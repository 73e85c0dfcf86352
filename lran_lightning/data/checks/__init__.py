"""Checks for data that cannot support the answer: one module for each kind."""
