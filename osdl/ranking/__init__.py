"""Top-n recommendation in two stages, for implicit feedback and for ratings.

Each of the `signals/` is one kind of evidence, such as EASE or what is trending. The `generator` merges the items that
they retrieve into a few hundred candidates, and the `reranker` orders those by the signals' ranking features. A
`ranker` is the two together. `training/` fits one, and `lists/` applies a caller's rules to its order.
"""
