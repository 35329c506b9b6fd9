"""The search on rows that lack some responses. It differs only in how scores meet Y."""
