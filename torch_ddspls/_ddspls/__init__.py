"""Data-driven sparse PLS: threshold sweep, selection rules and modules."""
