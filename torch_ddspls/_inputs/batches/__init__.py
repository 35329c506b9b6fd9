"""Data loaders, as checked batches."""
