"""From a pretrained network to a table of features."""
