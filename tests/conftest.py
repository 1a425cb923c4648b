import gc
import os
from types import SimpleNamespace

gc.set_threshold(100_000)  # or it keeps walking through the objects of numba and pandas

# Two test processes share the machine.
for library in "OMP", "OPENBLAS":
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_points_of_other_calls(monkeypatch):
    """Two calls that are compared must both compute, unless a test is about keeping points."""
    from blochtrack.sweep import running

    nowhere = SimpleNamespace(name=os.devnull)
    monkeypatch.setattr(running, "results_of_this_process", lambda: nowhere)
