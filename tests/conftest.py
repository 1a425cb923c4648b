import gc
import os

gc.set_threshold(100_000)  # or it keeps walking through the objects of numba and pandas

# Two test processes share the machine.
for library in "OMP", "OPENBLAS":
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
