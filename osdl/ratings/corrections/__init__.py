"""Corrections of the dictionary's estimate: the paper's neighbour corrections, and those that need training."""
