"""Where one shot ends and the next begins, in a record with a row for each sample."""

import numpy as np
import pandas as pd
import pytest

import blochtrack as bt
from blochtrack.lab.records.formats.text import body
from tests.common.helpers import run_study
from tests.common.sample_record import LONG, ONE, OTHER, T, U, reads, refused, saved
from tests.common.writers import hdf5, npz


@pytest.mark.parametrize("block", [50, 1 << 20])
@pytest.mark.parametrize("columns", [["uz"], ["t", "uz"], ["shot", "t", "uz"]])
def test_a_title_above_each_shot(path, monkeypatch, block, columns):
    monkeypatch.setattr(body, "BLOCK_BYTES", block)
    shots = [
        f"Sweep {k}\nat noon\n{rows[columns].to_csv(index=False)}\n"
        for k, rows in LONG.groupby("shot")
    ]
    path.write_text("".join(shots))
    reads(path, dt=0.125)
    path.write_text("".join(shots).replace(f"{U[2, -1]}\n", "OVER\n"))
    refused(path, "'OVER' is not a number", dt=0.125)


def test_a_comment_amid_samples_without_times(path):
    saved(path, ["uz"], U[0, :9], ["# lamp on"], U[0, 9:])
    assert "first at row 11" in reads(path, U[0], dt=0.125).notes[0]
    rows = [" ".join(map(str, row)) for row in U.T]
    assert reads(saved(path, rows[:9], ["# lamp on"], rows[9:]), dt=0.125, axes="time,shot").notes
    for cut, comment in (15, "# lamp on"), (9, "# shot 2"), (9, "#0.51"):
        refused(saved(path, ["uz"], U[0, :cut], [comment], U[0, cut:]), "as gaps", dt=1)


@pytest.mark.parametrize("columns", [["uz"], ["t", "uz"], ["shot", "t", "uz"]])
@pytest.mark.parametrize("mark", ["", "# "])
def test_a_header_before_each_shot(path, columns, mark):
    path.write_text(
        "".join(mark + rows[columns].to_csv(index=False) for _, rows in LONG.groupby("shot"))
    )
    reads(path, dt=0.125)


@pytest.mark.parametrize("line", ["", "# next"])
def test_lines_between_shots_without_times(path, line):
    saved(path, ["uz"], *([*shot, line] for shot in U))
    refused(path, "row 32 .* Give shot as gaps", dt=0.125)
    reads(path, dt=0.125, shot="gaps")
    reads(path, U.ravel(), dt=0.125, shot="no")


@pytest.mark.parametrize(
    "labels", [LONG.shot, LONG.shot / 10, "n" + LONG.shot.astype(str), (5 * LONG.shot + 3) % 6]
)
@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_an_unused_column_that_labels_shots(path, labels, write):
    write(pd.DataFrame({"k": labels, "uz": LONG.uz}), path)
    refused(path, "Give shot as 'k'", dt=0.125)
    reads(path, dt=0.125, shot="k")


def test_only_whole_words_speak_of_shots(path):
    def table(name):
        pd.DataFrame({"t": T, "uz": U[0], name: np.arange(30) // 3 % 2}).to_csv(path, index=False)
        return path

    for name in "prepulse", "repump", "pruned", "framework":
        reads(table(name), U[0])
    for name in "rep", "nreps", "RunID", "shotNumber", "repetition_2", "segment":
        refused(table(name), "labels of shots")


def test_labels_of_rows_in_arrays_and_frames(path):
    npz(path, record=np.c_[U.ravel(), OTHER.ravel()], shot=LONG.shot)
    reads(path, dt=0.125, axes="time,iq", iq_angle=0)
    reads(LONG.set_index(["shot", "t"]))
    reads(pd.Series(U[0]), U[0], dt=0.125)
    LONG.sort_values(["t", "shot"])[["shot", "uz"]].rename(columns={"shot": "shot_id"}).to_csv(
        path, index=False
    )
    refused(path, "shot_id", dt=1)
    reads(
        hdf5(path, dt=0.125, **{f"shot_{5 * n}/uz": u for n, u in enumerate(U)}),
        channels="shot_*/uz",
    )
    npz(path, uz=U.ravel(), lengths=[30] * 6, dt=0.125)
    reads(path)


def test_a_folder_and_a_pattern(tmp_path):
    for shot, number in enumerate([1, 2, 9, 10, 11, 100]):
        LONG[LONG.shot == shot][["t", "uz"]].to_csv(tmp_path / f"trace_{number}.csv", index=False)
    reads(tmp_path)
    (tmp_path / "notes.txt").write_text("cold")
    refused(tmp_path, "Give a pattern")
    reads(pattern := str(tmp_path / "trace_*.csv"))
    study = {
        "kind": "record",
        "record": pattern,
        "setup": {"detectors": [{"axis": "z"}]},
        "method": "bayes",
    }
    total = bt.track(ONE, U[:, :, None], 0.125, check=False).log_likelihood.sum()
    assert run_study(study)["likelihood.parquet"]["log_likelihood"][0] == pytest.approx(total)
    saved(tmp_path / "trace_9.csv", ["t,uz", "0,1", "0.125,nan"])
    refused(pattern, "trace_9.csv: row 3")
    saved(tmp_path / "trace_9.csv", ["t,uz", "0,1", "0.25,1"])
    refused(pattern, "trace_9.csv: its sample width")


def test_a_row_of_totals_is_no_shot(path):
    path.write_text(LONG.to_csv(index=False) + "Total,326.25,12.5\n")
    refused(path, "row 182 has the label 'Total'")
