"""The Lightning module, with its data and losses."""
