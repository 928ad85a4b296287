"""The estimates by which a sweep chooses its number of workers."""

import tracemalloc

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.generator import CandidateGenerator
from osdl.ranking.presets import PLAIN_RATINGS
from osdl.sweep.cost import Size, worker_memory
from osdl.sweep.spec import load_spec

ITEMS, RATINGS_PER_USER = 200, 100


def measured_and_estimated(users):
    generator = np.random.default_rng(0)
    items = generator.random((users, ITEMS)).argsort(axis=1)[:, :RATINGS_PER_USER].ravel()
    owners = np.repeat(np.arange(users), RATINGS_PER_USER)
    rows = Histories.from_entries(owners, items, generator.integers(1, 6, len(items)), users)
    tracemalloc.start()
    try:
        CandidateGenerator.fit(
            TrainingData(log=rows, catalogue=ITEMS, feedback=Feedback(liked=4), settings=PLAIN_RATINGS, seed=0)
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    size = Size(users=users, items=ITEMS, train=rows.size, held_out=0, learned_codings=0)
    return np.array([peak, worker_memory(load_spec("quick"), [], size)])


def test_the_memory_of_a_ranker_grows_with_the_ratings_as_estimated():
    measured_and_estimated(300)  # loads the kernels
    measured, estimated = measured_and_estimated(40_000) - measured_and_estimated(20_000)
    assert measured / 2 < estimated < 2 * measured
