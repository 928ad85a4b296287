"""Whole fits of a rating predictor: training, choosing on validation ratings, and updating."""
