"""ddsPLS from moments: for tall data, streams and shards."""
