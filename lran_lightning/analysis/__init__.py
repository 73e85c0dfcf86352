"""Functions of a fitted model: its spectrum, equilibria, errors and uncertainty."""
