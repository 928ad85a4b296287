import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import osdl

STRUCTURES = [
    osdl.Toroid(10, 4),
    osdl.Toroid(10, 0),
    osdl.Toroid(3, 1),
    osdl.Toroid(4, 2),
    osdl.Toroid(1, 0),
    osdl.Toroid(17, 2),
    osdl.Tree(4),
    osdl.Tree(6),
    osdl.Groups([[0, 1], [1, 2, 3], [3, 4], [0, 4]], weights=[2, [1, 0.5, 3], 1, [0.2, 1]]),
    osdl.Groups([[atom, (atom + step) % 16] for atom in range(16) for step in (1, 2, 3)]),
]


def problem(atoms, items=90, users=12, seed=0):
    random = np.random.default_rng(seed)
    dictionary = random.normal(size=(items, atoms))
    ratings = 5 * random.normal(size=(users, items))
    ratings[random.random(ratings.shape) > np.linspace(0, 1, users)[:, None]] = np.nan  # from no ratings to all
    return dictionary / np.linalg.norm(dictionary, axis=0), ratings


def assert_matches_oracle(structure, dictionary, ratings, kappa, eta):
    expected = np.array([oracle.code(dictionary, user, structure.weight_matrix(), kappa, eta) for user in ratings])
    found = osdl.sparse_code(dictionary, ratings, structure, kappa=kappa, eta=eta)
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found @ dictionary.T, expected @ dictionary.T, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda each: each.label)
@pytest.mark.parametrize(("kappa", "eta"), [(2**-10, 0.5), (2**-3, 1.0), (0.5, 1.7), (2**-16, 0.3)])
def test_codes_match_the_equations(structure, kappa, eta):
    assert_matches_oracle(structure, *problem(structure.atoms), kappa, eta)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 7), st.integers(0, 4), st.integers(1, 140), st.integers(-12, 0), st.floats(0.4, 1.9))
def test_codes_match_at_any_size(side, radius, items, power, eta):
    structure = osdl.Toroid(side, radius)
    assert_matches_oracle(structure, *problem(structure.atoms, items, users=5), 2.0**power, eta)


def test_a_nearly_singular_system_is_still_solved():
    dictionary, ratings = problem(15, items=40)
    dictionary[:, 1] = dictionary[:, 0] + 1e-4 * dictionary[:, 1]
    assert_matches_oracle(osdl.Tree(4), dictionary.astype(np.float32).astype(float), ratings, 1e-7, 0.5)


def test_singleton_groups_at_eta_one_converge_to_the_lasso():
    from sklearn.linear_model import Lasso

    dictionary, ratings = problem(16, items=50, users=3)
    singletons = osdl.Groups([[atom] for atom in range(16)])
    found = osdl.sparse_code(dictionary, ratings[-1:], singletons, kappa=3, eta=1, iterations=3000)[0]
    lasso = Lasso(alpha=3 / 50, fit_intercept=False, tol=1e-12).fit(dictionary, ratings[-1]).coef_
    assert 0 < np.count_nonzero(lasso) < 16
    np.testing.assert_allclose(found, lasso, atol=2e-3)


def test_a_vanishing_penalty_gives_least_squares_and_a_huge_one_gives_zero():
    dictionary, ratings = problem(7)
    least_squares = np.linalg.lstsq(dictionary, ratings[-1])[0]
    np.testing.assert_allclose(osdl.sparse_code(dictionary, ratings, osdl.Tree(3), 1e-9)[-1], least_squares, atol=1e-3)
    assert np.abs(osdl.sparse_code(dictionary, ratings, osdl.Tree(3), 1e6)).max() < 1e-6


def test_structures_are_numbered_as_documented():
    assert np.flatnonzero(osdl.Toroid(4, 1).weight_matrix()[0]).tolist() == [0, 1, 3, 4, 5, 7, 12, 13, 15]
    assert [osdl.Toroid(10, radius).weight_matrix()[0].sum() for radius in (0, 4, 5)] == [1, 81, 100]
    assert np.flatnonzero(osdl.Tree(3).weight_matrix()[2]).tolist() == [2, 5, 6]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: osdl.Toroid(0, 1), "side"),
        (lambda: osdl.Toroid(10**6, 1), "from 1 to 32"),
        (lambda: osdl.Tree(40), "levels"),
        (lambda: osdl.Groups([[0, 2]]), "Atom 1 is in no group"),
        (lambda: osdl.Groups([[0], [1]], [1]), "2 groups but 1 weights"),
        (lambda: osdl.Groups([[0]], [-1]), "above 0"),
        (lambda: osdl.Groups([0, 1]), "lists of atoms"),
        (lambda: osdl.sparse_code(np.ones((3, 2)), np.ones((1, 3)), osdl.Tree(2)), "items × 3"),
        (lambda: osdl.sparse_code(np.ones((3, 3)), np.ones((1, 4)), osdl.Tree(2)), "users × 3"),
        (lambda: osdl.sparse_code(np.ones((3, 3)), np.full((1, 3), np.inf), osdl.Tree(2)), "infinite"),
        (lambda: osdl.sparse_code(np.ones((3, 3)), np.ones((1, 3)), osdl.Tree(2), eta=2), "eta"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(osdl.OsdlError, match=message):
        make()
