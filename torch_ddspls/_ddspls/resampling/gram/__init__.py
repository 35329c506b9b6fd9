"""Data that are held as the Gram matrices of buckets of rows. A resample weights the buckets."""
