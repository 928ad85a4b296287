"""Variational Bayesian matrix factorisation, with priors from implicit feedback (who rated what) and features.

Everything here is in standardised ratings. A *row* is a user's (bias, code) or an item's (bias, dictionary row). A
*side* is all users or all items, and a *round* updates each side once.
"""
