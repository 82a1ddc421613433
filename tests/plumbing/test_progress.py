import logging
from types import SimpleNamespace

import pytest

from fxdsp.support import progress


@pytest.mark.parametrize(
    ("seconds_a_step", "said"), [(0.1, []), (1, ["Work will take about 17 minutes more."])]
)
def test_a_slow_start_does_not_count_towards_the_time_that_is_left(seconds_a_step, said, caplog, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress, "time", clock)
    caplog.set_level(logging.INFO, "fxdsp")
    now = 0
    with progress.task("Work", 1000) as advance:
        now = 60
        for _ in range(1000):
            now += seconds_a_step
            advance(1)
    assert caplog.messages == said
