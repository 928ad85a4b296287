"""Fitting at several temporal splits, and measuring each model on what came after."""
