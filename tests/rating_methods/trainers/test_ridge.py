import numpy as np
import oracle
import pytest
from ratings import random_table, rows_of

import osdl
from osdl.ratings.baseline import Baseline
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.settings import Settings


@pytest.mark.parametrize(("structure", "rho", "batch_size"), [(osdl.Tree(3), 2, 8), (osdl.Toroid(5, 1), 0, 3)])
def test_the_ridge_trainer_matches_its_twin(structure, rho, batch_size):
    table = random_table(42, 21)
    rows, start = rows_of(table), Dictionary.initial(Settings(structure, 2**-8, rho, batch_size, ridge=0.3), 21)
    found = start.trainer.learn(start, rows, np.arange(42), Baseline.fit(rows, 21)).matrix
    given = (start.matrix.astype(float), table, structure.weight_matrix(), 2**-8, rho, batch_size, 0.3)
    np.testing.assert_allclose(found, oracle.learn_with_ridge(*given), atol=1e-3)
    assert np.abs(found - start.matrix).max() > 0.1


def test_the_ridge_trainer_has_one_spelling_and_needs_a_ridge():
    assert Settings(trainer="ridge", ridge=1) == Settings(ridge=1)
    with pytest.raises(osdl.OsdlError, match="needs a ridge above 0"):
        Settings(trainer="ridge")
