"""Choosing a model: trials, successive halving, and the selection among the kinds."""
