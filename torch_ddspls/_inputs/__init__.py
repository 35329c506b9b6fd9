"""Users' tables, labels, weights, options and loaders, as checked tensors."""
