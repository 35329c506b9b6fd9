"""Warnings about values that decide a fit or a prediction, and about a search cut short."""
