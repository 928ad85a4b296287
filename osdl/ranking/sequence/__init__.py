"""A sequence model: a dictionary of items, and a code for each history. Only `training` needs PyTorch."""
