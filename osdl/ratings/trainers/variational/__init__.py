"""Variational Bayes for the dictionary, with priors from who rated what.

Everything here is in standardised ratings. A *row* is a user's (bias, code) or an item's (bias, dictionary row).
"""
