"""Optimizers, schedules, and what guards and averages their steps."""
