"""Searching for the best settings on Ray Tune."""
