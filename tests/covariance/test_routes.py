"""The routes give the same numbers. These are the designs that each of them is there for."""

import pytest

from hdreg.covariance import routes


@pytest.mark.parametrize(
    ("n", "width", "count", "together"),
    [
        (200_000, 22, 22, False),  # a tall fit
        (10_000, 300, 1, False),  # the summary of a polynomial basis
        (10_000, 300, 300, True),  # all its p-values
        (100, 100, 3, True),  # a wide fit
    ],
)
def test_degrees_of_freedom_share_the_rows_only_for_many_estimates(n, width, count, together):
    assert routes.df_together_is_cheaper(n, width, count) == together


@pytest.mark.parametrize(
    ("n", "clusters", "width", "k", "by_pairs"),
    [
        (200_000, None, 20, 3, True),  # a few restrictions in a tall fit
        (200_000, 20_000, 20, 10, True),  # an event study with many units
        (5_000, 500, 20, 3, True),
        (100, None, 100, 3, False),  # a wide fit
        (10_000, None, 20, 20, False),  # a whole factor
        (100_000, 50, 20, 20, False),  # a whole factor, clustered by state
        (500_000, None, 1_000, 30, False),
    ],
)
def test_a_joint_test_goes_by_pairs_only_for_few_estimates(n, clusters, width, k, by_pairs):
    work = routes.JointWork.of(n, clusters, width, k, spanned=None)
    assert work.cheapest == ("by_pairs" if by_pairs else "together")


@pytest.mark.parametrize(
    ("n", "clusters", "spanned", "k", "by_basis"),
    [
        (5_000, 500, 300, 30, True),  # one of many factors
        (5_000, None, 300, 30, True),
        (200_000, None, 20, 3, True),
        (200_000, 10, 20_000, 3, False),  # years that cross all the units
    ],
)
def test_a_dense_basis_serves_where_it_is_small(n, clusters, spanned, k, by_basis):
    work = routes.JointWork.of(n, clusters, min(spanned, 300), k, spanned)
    assert (work.cheapest == "by_basis") == by_basis
