"""Accuracy metrics for predicted ratings and for ranked lists, and their confidence intervals."""
