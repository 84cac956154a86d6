import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import oracle
from flodestat.numerics import linalg, splines
from flodestat.numerics.threads import single_threaded


@pytest.mark.parametrize("size", [4, 7, 20])
def test_roughness_matches_adaptive_quadrature(size):
    assert_allclose(splines.roughness(size), oracle.roughness(size), atol=1e-9)


def test_gram_root_has_the_rank_and_the_cross_product():
    rows = np.random.default_rng(0).normal(size=(4, 9))
    root = linalg.gram_root(rows.T @ rows)
    assert root.shape == (4, 9)
    assert_allclose(root.T @ root, rows.T @ rows, atol=1e-12)


def test_overlapping_holders_restore_the_thread_count():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = threads(), single_threaded(), single_threaded()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
