"""Rows that lack some responses. Each response is regressed over the rows that have it."""
