"""Replacing the model in production with one that has learned from all the data, unless the new one is unsound."""
