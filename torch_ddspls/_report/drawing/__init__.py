"""Plots. These modules load matplotlib, so a model imports them only inside `plot`."""
