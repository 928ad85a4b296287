"""Early stopping: validation error picks the number of rounds."""

from collections.abc import Callable
from dataclasses import replace

from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.settings import Settings
from osdl.ratings.trainers.variational.training import Training

FIRST_CHECK, CHECK_EVERY, MAX_ROUNDS = 8, 4, 40
# Training ends once a check finds the error less than this share lower than the best so far.
TOLERANCE = 5e-4


def train_to_best_round(settings: Settings, data: TrainingSet, error_of: Callable[[Dictionary], float]) -> Dictionary:
    """The dictionary with the lowest `error_of`. Its `passes` is the round that was picked."""
    training = Training(Dictionary.initial(settings, len(data.baseline.item_counts)), data)
    training.run(FIRST_CHECK)
    best = training.dictionary()
    lowest = error_of(best)
    while training.rounds < MAX_ROUNDS:
        training.run(CHECK_EVERY)
        dictionary = training.dictionary()
        error, before = error_of(dictionary), lowest
        if error < lowest:
            best, lowest = dictionary, error
        if error >= before * (1 - TOLERANCE):
            break
    best.settings = replace(settings, passes=best.steps)
    return best
