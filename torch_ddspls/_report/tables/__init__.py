"""Summaries and exported weights."""
