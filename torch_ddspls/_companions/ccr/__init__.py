"""Correlated Component Regression (Magidson 2010, 2013)."""
