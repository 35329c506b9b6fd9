"""Which rows a fit sees and which it holds out: resamples, folds and splitters."""
