import numpy as np
import pytest

from fewsense.runtime.watching.chronicle import Chronicle
from harness.support import ROOT


def test_years_fit_in_bounded_space_and_show_a_growing_error():
    chronicle, hours = Chronicle(), np.arange(2 * 365 * 24)
    errors = 1 + hours / 10_000
    for hour, error in zip(hours.tolist(), errors.tolist(), strict=True):
        chronicle.add_step(3600.0 * hour, hour % 4 > 0, 0, 0.0)
        chronicle.add_errors(3600.0 * hour, "°C", 3, 3 * error**2, 3.0)
    (again := Chronicle()).restore(saved := chronicle.saved())
    view = again.view(3)
    assert len(saved) < 100_000 and view == chronicle.view(3) and view["trusted"] == [0.75] * 240
    assert view["real"] == pytest.approx(np.sqrt((errors**2).reshape(-1, 48).mean(axis=1))[-240:])


async def test_it_lasts_across_restarts_and_a_damaged_file_is_set_aside(tmp_path):
    path, events = tmp_path / "main.history.json", []
    path.write_bytes((ROOT / "tests/samples/history-v1.json").read_bytes())
    for t in (1.8e9, 1.8e9 + 60):
        async with (chronicle := Chronicle()).kept_in(path, events.append):
            chronicle.add_step(t, True, 0, 0.0)
    assert (
        chronicle.view(0)["t"] == [1_700_000_040, 1.8e9, 1.8e9 + 60] and chronicle.view(0)["real"][0] == 0.5
    )
    path.write_text("{")
    async with Chronicle().kept_in(path, events.append):
        assert path.with_name("main.history.json.set-aside").read_text() == "{"
