"""Rating prediction: the paper's method, and what builds on it.

The paper is Szabó, Póczos and Lőrincz, "Collaborative Filtering via Group-Structured Dictionary Learning" (2012). It
models a user's ratings as Dα: a *dictionary* D of items × *atoms* (latent factors), times the user's sparse *code* α.

    the groups of the penalty Ω: toroid and tree   structures.py
    sparse coding: α for a fixed D                 coding.py, kernels/coding.py
    the online dictionary update                   trainers/online.py, trainers/minibatch.py, kernels/learning.py
    the neighbour corrections, with S1 and S2      corrections/neighbours.py, kernels/neighbours.py
    the hyperparameters κ, η, ρ, R, β and γ        settings.py
    a prediction, from all of these                predictors/rating.py

Beyond the paper are centring on biases (baseline.py), the ridge and variational trainers (trainers/), a neural
correction (corrections/learned.py), blends (predictors/blend.py), prediction intervals (intervals.py), and automatic
fits and incremental updates (fitting/). docs/method.md explains them all.
"""
