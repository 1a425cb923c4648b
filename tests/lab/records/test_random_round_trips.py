"""Random records in random formats and layouts come back whole, or else are refused."""

import numpy as np
import pytest

import blochtrack as bt
from blochtrack.lab.records.formats.text import body
from blochtrack.lab.records.layout.grid import GridSource
from tests.common.writers import ARRAYS, FORMATS

DT = 0.25
WITH_CHECKSUMS = "npz", "packed npz", "gzip", "bzip2", "xz", "zip"


def random_record(rng, path, format):
    """The setup, the options that read the file, and its values."""
    shots, samples, count = rng.integers(4, 9), rng.integers(10, 40), rng.integers(1, 4)
    setup = bt.Setup([bt.Detector(axis) for axis in "zxy"[:count]])
    values, other = rng.normal(0, 5, (2, shots, samples, count)).round(5)
    options, parts = {}, {"": values}
    if rng.random() < 0.4:
        options["iq_angle"] = rng.uniform(-3, 3, count)
        turned = (values + 1j * other) * np.exp(1j * options["iq_angle"])
        parts = {"i": turned.real, "q": turned.imag}
    layout = rng.choice(
        ["rows", "flat", "each", "one", "slice"] if format in ARRAYS else ["rows", "flat"]
    )
    if layout in ("one", "slice"):
        axes = ["shot", "time", "detector", *["iq"] * (len(parts) - 1)]
        whole, order = np.stack(list(parts.values()), -1), rng.permutation(len(axes))
        whole = (whole if len(parts) == 2 else whole[..., 0]).transpose(order)
        arrays = {"data": whole, "t": DT * np.arange(samples)}
        options["axes"] = [axes[i] for i in order]
        if layout == "slice":
            arrays["data"] = np.stack([0 * whole[::-1], whole[::-1]], 1)
            options["channels"] = "data[::-1, 1]"
    else:
        arrays = {
            name + key: part[:, :, k]
            for key, part in parts.items()
            for k, name in enumerate(setup.names)
        }
        if len(parts) == 2:
            options["channels"] = [f"{name}i+{name}q" for name in setup.names]
        if layout != "each":
            arrays = {name: array.ravel() for name, array in arrays.items()}
        if layout == "rows":
            arrays |= {
                "clock": np.tile(DT * np.arange(samples), shots),
                "run": np.repeat(np.arange(shots), samples),
            }
            options |= {"time": "clock", "shot": "run"}
        else:
            options |= {"dt": DT, "axes": "shot,time"} | (
                {"shape": [-1, samples]} if layout == "flat" else {}
            )
    FORMATS[format](path, **arrays)
    return setup, options, values


@pytest.mark.parametrize("format", FORMATS)
def test_a_random_record_comes_back(tmp_path, monkeypatch, format):
    rng = np.random.default_rng(list(format.encode()))
    for _ in range(4 if format == "matlab 5" else 25):
        monkeypatch.setattr(body, "BLOCK_BYTES", rng.choice([100, 1 << 20]))
        setup, options, values = random_record(rng, tmp_path / "r", format)
        record = bt.read_record(tmp_path / "r", setup, **options)
        assert record.dt == DT
        np.testing.assert_allclose(record.values, values, atol=1e-9, err_msg=str(options))


@pytest.mark.parametrize("format", FORMATS)
def test_a_damaged_record_is_refused_or_differs_only_at_the_damage(tmp_path, format):
    rng, path, refusals = np.random.default_rng([1, *format.encode()]), tmp_path / "r", 0
    for trial in range(6 if format == "matlab 5" else 40):
        setup, options, values = random_record(rng, path, format)
        content = bytearray(path.read_bytes())
        place, cut = rng.integers(1, len(content)), trial % 2
        content[place] ^= rng.integers(1, 256)
        path.write_bytes(content[:place] if cut else content)
        try:
            found = bt.read_record(path, setup, **options).values
        except bt.InputError:
            refusals += 1
            continue
        if format in ("csv", "semicolons", "spaces"):  # cut between rows, text is just shorter
            found, values = found[~np.isnan(found)], values.ravel()
            values = values[: len(found)] if cut else values
        assert found.shape == values.shape or (
            found.size == values.size + values.shape[1] * values.shape[2] and not cut
        ), options
        if found.shape == values.shape:
            changed = np.count_nonzero(np.abs(found - values) > 1e-9)
            # A byte inside a block that is compressed without a checksum may change many values.
            unchecked = format in ("blosc", "zstd", "zstandard", "parquet", "feather") and not cut
            assert unchecked or changed <= (format not in WITH_CHECKSUMS), options
    assert refusals


@pytest.mark.parametrize("error", [IndexError, ValueError, TypeError])
def test_a_fault_of_our_own_is_not_blamed_on_the_file(path, monkeypatch, error):
    def broken(*_):
        raise error("ours")

    FORMATS["hdf5"](path, uz=np.ones((2, 9)))
    monkeypatch.setattr(GridSource, "read", broken)
    with pytest.raises(error, match=r"^ours$"):
        bt.read_record(path, bt.Setup([bt.Detector("z")]), dt=1)
