import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """A clean long table: trials 1 to 6 at the 11 times 0, 0.1, ..., 1."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "trial": np.repeat(np.arange(1, 7), 11),
            "time": np.tile(np.linspace(0, 1, 11), 6),
            "y": rng.normal(size=66),
            "x": rng.normal(size=66),
            "z": rng.uniform(1, 2, size=66),
            "load": np.repeat(["light", "heavy", "none"] * 2, 11),
            "mouse": np.repeat([7, 7, 8, 8, 9, 9], 11),
            "weight": np.repeat(rng.uniform(20, 30, size=6), 11),
        }
    )
