"""The real logs, through the commands, against figures measured for PySensors tuned in hindsight."""

import numpy as np
import pytest

from harness.held_out import LOGS, fewsense_figures, split
from harness.support import real_data

PYSENSORS_WITH_FOUR = {"Brittany temperatures": 0.966, "Beijing PM2.5": 34.0}


@pytest.mark.slow
def test_virtual_sensors_beat_pysensors_and_their_intervals_hold():
    ratios = []
    for name, path in LOGS.items():
        [(rmse, held)] = fewsense_figures(*split(real_data(path)), [4])
        ratios.append(rmse / PYSENSORS_WITH_FOUR[name])
        assert 0.9 <= held <= 0.98
    assert max(ratios) <= 1
    assert np.exp(np.log(ratios).mean()) <= 0.93
