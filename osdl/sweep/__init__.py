"""Searching a grid of settings on Ray Tune."""
