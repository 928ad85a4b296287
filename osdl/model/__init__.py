"""What joins rating prediction, ranking and features into one model.

A `state` is learned parameters beside a `store` of users' histories. `inputs/` turns frames into `Events`, `fitting`
makes a state of those, `recommending` answers a `Query` from it, `updates/` gives the next state, and `storage` is its
file. `estimator/` is the public class over all of that.
"""
