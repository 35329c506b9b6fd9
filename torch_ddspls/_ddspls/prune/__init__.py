"""The search of `criterion="prune"`: ridge PLS on ever fewer columns. See docs/pruning.md."""
