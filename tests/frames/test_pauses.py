"""Trials cut from a made-up recording that stops for a while."""

import numpy as np
import pandas as pd
import pytest

from flodestat import FunctionalDataFrame

TIME = np.r_[np.arange(500), np.arange(800, 2000)] / 100
RECORDING = pd.DataFrame({"time": TIME, "y": np.sin(TIME)})


@pytest.mark.parametrize("n_points", [None, 31])
def test_a_window_with_a_pause_is_dropped_and_the_rest_share_their_times(n_points):
    events = [2.13, 4.8, 9.0, 12.57, 16.91]
    with pytest.warns(UserWarning, match="Dropped 1 trial of 5.*event 1"):
        data = FunctionalDataFrame.from_recording(
            RECORDING, events, n_points=n_points, window=(-1, 2)
        )
    assert list(data.trials) == [0, 2, 3, 4]
    assert data.to_frame().time.nunique() == (n_points or 301)


def test_a_line_across_a_pause_is_warned_of():
    with pytest.warns(UserWarning, match="pauses during trial 1"):
        FunctionalDataFrame.from_recording(RECORDING, [0, 4, 9, 13], n_points=20)
