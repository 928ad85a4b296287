"""Fitting a ranker. `pipeline` is the place to start."""
