"""What a fit found, as frozen and typed values."""
