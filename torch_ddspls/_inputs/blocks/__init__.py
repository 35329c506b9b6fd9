"""X as a dict of tables, which a fit joins side by side."""
