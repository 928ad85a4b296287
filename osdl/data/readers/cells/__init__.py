"""Turning the cells of a column into values, and checking them."""
