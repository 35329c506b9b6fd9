"""From checked options and data to a ddsPLS result."""
