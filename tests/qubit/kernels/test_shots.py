import numpy as np
import pytest

from blochtrack.qubit import kernels

LAYOUTS = {
    "contiguous": lambda x: x,
    "later samples": lambda x: x[:, 1:],
    "every other sample": lambda x: x[:, ::2],
    "reversed shots": lambda x: x[::-1],
    "reversed components": lambda x: x[:, :, ::-1],
    "Fortran": np.asfortranarray,
}


def arrays(layout):
    rng = np.random.default_rng(1)
    for _ in range(60):
        yield LAYOUTS[layout](rng.uniform(-1, 1, rng.integers((1, 2, 1), (40, 45, 5))))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_shots_go_into_lanes_and_back_in_any_layout(layout):
    for shots in arrays(layout):
        given, block = shots.copy(), kernels.zeros(*shots.shape[1:], kernels.lanes_for(len(shots)))
        assert kernels.shots.to_lanes(shots, block)
        assert np.array_equal(block[:, :, : len(shots)], np.moveaxis(given, 0, 2))
        assert not block[:, :, len(shots) :].any()
        kernels.shots.to_shots(2 * block, shots)
        assert np.array_equal(shots, 2 * given)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_value_beyond_its_own_limit_is_found_wherever_it_lies(layout):
    rng = np.random.default_rng(2)
    for shots in arrays(layout):
        limits = 1.0 + rng.permutation(shots.shape[2])
        shots *= limits
        assert not kernels.shots.exceeds(shots, np.tile(limits, kernels.WIDTH))
        place = tuple(rng.integers(shots.shape))
        shots[place] = rng.choice([-1.01, 1.01]) * limits[place[2]]
        assert kernels.shots.exceeds(shots, np.tile(limits, kernels.WIDTH))
