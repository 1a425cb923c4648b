"""HDF5 files whose data lie in other files."""

import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from tests.common.helpers import command, plan_of
from tests.common.sample_record import LONG, T, U, reads, refused
from tests.common.writers import ARRAYS, FORMATS, hdf5


def virtual(path, *sources, shape=U.shape):
    """Each source is the shots that it fills, its file and its shape."""
    layout = h5py.VirtualLayout(shape, "f8")
    for shots, file, own in sources:
        layout[shots] = h5py.VirtualSource(file.name, "uz", own)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("uz", layout)
        file.attrs["dt"] = 0.125
    return path


def halves(path):
    one, two = (hdf5(path.with_name(f"{k}.h5"), uz=U[3 * k : 3 * k + 3]) for k in (0, 1))
    return virtual(path, (np.s_[:3], one, (3, 30)), (np.s_[3:], two, (3, 30)))


def linking(path, source):
    return hdf5(path, uz=h5py.ExternalLink(source.name, "uz"), dt=0.125)


@pytest.mark.parametrize("chunks", [(1, 30), None])
@pytest.mark.parametrize("is_nested", [False, True])
def test_shots_of_a_source_that_were_never_written(path, chunks, is_nested):
    record = halves(path)
    with h5py.File(path.with_name("0.h5"), "w") as file:
        file.create_dataset("uz", (3, 30), "f8", chunks=chunks)[:2] = U[:2]
    if is_nested:
        record = virtual(path.with_name("outer.h5"), (np.s_[:], path, U.shape))
    refused(record, r"uz\[2, 0\]|shot 2")
    reads(record, U[3:], channels="uz[3:]")


def test_sources_that_take_turns_or_are_flat(path):
    flat = path.with_name("flat.h5")
    with h5py.File(flat, "w") as file:
        file.create_dataset("uz", (90,), "f8", chunks=(30,))[:60] = U[:4:2].ravel()
    odd = hdf5(path.with_name("odd.h5"), uz=U[1::2])
    virtual(path, (np.s_[::2], flat, (90,)), (np.s_[1::2], odd, (3, 30)))
    refused(path, r"uz\[4, 0\]|shot 4")
    reads(path, U[:4], channels="uz[:4]")


def test_a_nested_source_that_is_gone(path):
    outer = virtual(path.with_name("outer.h5"), (np.s_[:], halves(path), U.shape))
    reads(outer)
    path.with_name("0.h5").unlink()
    refused(outer, "0.h5 is missing")


def test_a_virtual_dataset_behind_a_symlink(path):
    (elsewhere := path.parent / "elsewhere").mkdir()
    (elsewhere / "run.h5").symlink_to(halves(path))
    reads(elsewhere / "run.h5")


def test_a_mapping_without_a_limit(path):
    with h5py.File(path.with_name("source.h5"), "w") as file:
        file.create_dataset("uz", data=U, maxshape=(None, 30))
    layout = h5py.VirtualLayout((1, 30), "f8", maxshape=(None, 30))
    source = h5py.VirtualSource("source.h5", "uz", (1, 30), maxshape=(None, 30))
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("uz", layout)
    reads(path, dt=0.125)


def test_a_series_of_numbered_sources(path):
    for k in range(3):
        hdf5(path.with_name(f"part-{k}.h5"), uz=U[2 * k : 2 * k + 2])
    unlimited, how = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    space = h5py.h5s.create_simple((0, 30), (unlimited, 30))
    space.select_hyperslab((0, 0), (unlimited, 1), (2, 1), (2, 30))
    how.set_virtual(space, b"part-%b.h5", b"uz", h5py.h5s.create_simple((2, 30)))
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"uz", h5py.h5t.NATIVE_DOUBLE, space, dcpl=how)
    reads(path, dt=0.125)


@contextmanager
def being_written(path, is_shared):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("uz", data=U, maxshape=(None, 30))
    code = (
        f"import h5py; f = h5py.File({str(path)!r}, 'r+', libver='latest')\n"
        f"if {is_shared}: f.swmr_mode = True\n"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        try:
            writer.stdout.readline()
            yield path
        finally:
            writer.communicate(b"\n")


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_source_that_a_writer_holds_open(path, is_shared):
    with being_written(path.with_name("live.h5"), is_shared) as live:
        over = virtual(path.with_name("over.h5"), (np.s_[:], live, U.shape))
        for record in linking(path, live), over:
            if is_shared:
                reads(record)
            else:
                refused(record, "another program holds live.h5 open")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*FORMATS, "virtual", "link", "npy"])
def test_a_process_that_has_read_a_record_ends_well(path, kind):
    if kind in FORMATS:
        FORMATS[kind](path, **({"uz": U, "t": T} if kind in ARRAYS else LONG))
    elif kind == "npy":
        np.save(path := path.with_suffix(".npy"), LONG.to_records(index=False))
    else:
        path = halves(path) if kind == "virtual" else linking(path.with_name("to.h5"), halves(path))
    track = ["track", path, "--setup", "{detectors: [{axis: z}]}", "--out", f"{path}.csv"]
    main = "from blochtrack.commands.app import main; main()"
    assert "Tracked 6 shots" in command(sys.executable, "-c", main, *track)


@pytest.mark.parametrize("kind", ["link", "virtual", "nested", "external"])
def test_a_study_watches_the_files_behind_its_record(path, kind):
    source, record = path.with_name("0.h5"), halves(path)
    if kind == "link":
        record = linking(path, source)
    elif kind == "nested":
        record = linking(path.with_name("outer.h5"), path)
    elif kind == "external":
        with h5py.File(path, "w") as file:
            file.create_dataset("uz", data=U, external=[(source, 0, U.nbytes)])
    keys = {"record": str(record), "dt": 0.125}
    setup = {"setup": {"detectors": [{"axis": "z"}]}}
    studies = [keys | {"kind": kind} | setup for kind in ("fit", "record")]
    studies.append(keys | {"kind": "readout", "prepared": "state"})

    def jobs():
        return [set(plan_of(study).jobs) for study in studies]

    before = jobs()
    assert jobs() == before
    hdf5(source, uz=-U[:3])
    assert not any(old & new for old, new in zip(before, jobs(), strict=True))
