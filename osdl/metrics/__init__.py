"""Measures of predictions and of lists, and how sure one can be of them."""
