"""Data that are held as their rows. A resample is a weight for each row."""
