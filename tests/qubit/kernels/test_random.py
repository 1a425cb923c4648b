import numpy as np
import pytest
from scipy import stats

from blochtrack.qubit import kernels
from blochtrack.qubit.simulation.batch import seeded_generator


def draws(*key, repeats=2000):
    """[draw, (normal, uniform), lane]"""
    generator = seeded_generator(*key)
    noise = kernels.empty(2, 50, 2, kernels.LANES, dtype=np.float32)
    for _ in range(repeats):
        kernels.random.draw(generator, noise, 1)
        yield noise.swapaxes(0, 1).reshape(100, 2, -1).astype(float)


@pytest.fixture(scope="module")
def sample():
    return np.concatenate(list(draws("sample", repeats=200)))


def test_the_generator_is_xoshiro256_plus_plus():
    generator = kernels.empty(4, kernels.WIDTH, dtype=np.uint64)
    generator[:] = np.array([[1], [2], [3], [4]], np.uint64)
    noise = kernels.empty(2, 1, 2, kernels.WIDTH, dtype=np.float32)
    kernels.random.draw(generator, noise, 5)
    tenth = 10450023813501588000  # the published tenth word from the state 1, 2, 3, 4
    halves = np.array([tenth], np.uint64).view(np.int32) / 2**31
    np.testing.assert_allclose(noise[:, 0, 1, 0], halves, rtol=1e-6)


def test_moments(sample):
    for values, law in (sample[:, 0], stats.norm), (sample[:, 1], stats.uniform(-1, 2)):
        for n in range(1, 7):
            stderr = np.sqrt((law.moment(2 * n) - law.moment(n) ** 2) / values.size)
            assert abs(np.mean(values**n) - law.moment(n)) < 4.5 * stderr
        assert stats.kstest(values[:4000].ravel(), law.cdf).pvalue > 1e-4


def test_tails_to_five_sigma():
    limits, counts, total = np.array([3, 4, 4.5, 5]), np.zeros((2, 4)), 0
    for block in draws("tails", repeats=20_000):
        normal = block[:, 0]
        far = normal[np.abs(normal) > 3][:, None]
        counts += (far > limits).sum(axis=0), (-far > limits).sum(axis=0)
        total += normal.size
    expected = total * stats.norm.sf(limits)
    assert expected[-1] > 70
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))


def test_lanes_streams_and_successive_draws_are_independent(sample):
    other = np.concatenate(list(draws("sample", 1, repeats=200)))
    columns = [sample[2:, 0], sample[2:, 1], other[2:, 0], sample[1:-1, 0], sample[:-2, 0]]
    for power in 1, 2:
        matrix = np.corrcoef(np.hstack(columns).T ** power)
        z = matrix[np.triu_indices(len(matrix), 1)] * np.sqrt(len(sample))
        assert np.abs(z).max() < 5.7  # of 2e5 values
        assert abs(z.std() - 1) < 0.02
        assert abs(z.mean()) < 0.02
