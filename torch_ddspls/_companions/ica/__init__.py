"""Independent component analysis by FastICA."""
