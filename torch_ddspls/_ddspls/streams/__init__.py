"""Gathering the moments of the data from batches and from the shards of several ranks."""
