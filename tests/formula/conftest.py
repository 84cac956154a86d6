import numpy as np
import pytest

from frames.conftest import frame  # noqa: F401


@pytest.fixture
def same():
    """Assert that two datasets give the engine the same arrays."""

    def check(left, right, atol=0.0):
        a, b = left.trials, right.trials
        pairs = zip(
            (a.time, a.response, a.length, *a.columns),
            (b.time, b.response, b.length, *b.columns),
            strict=True,
        )
        for first, second in pairs:
            assert first.shape == second.shape
            np.testing.assert_allclose(first, second, rtol=0, atol=atol)

    return check
