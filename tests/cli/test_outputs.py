import json
import os
from pathlib import Path

import pytest

from markermap.cli._outputs import Outputs

NAMES = ["panel.csv", "model/model.pt", "report.html"]


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.name != ".markermap_test.json")
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_text() for path in paths}


def write(folder, text, names=NAMES, *, force=False, inputs=(), then=lambda draft: None):
    with Outputs(folder, names, inputs, force, command="test", lookalikes=["*.csv"]).staged() as draft:
        for name in names:
            (draft / name).parent.mkdir(exist_ok=True, parents=True)
            (draft / name).write_text(text)
        then(draft)


def test_force_replaces_our_files_and_no_others(tmp_path):
    out = tmp_path / "new" / "out"
    write(out, "old")
    for name in ("notes.txt", "model/notes.txt"):
        (out / name).write_text("theirs")
    with pytest.raises(ValueError, match="--force"):
        write(out, "new")
    write(out, "new", force=True)
    theirs = {"notes.txt": "theirs", "model/notes.txt": "theirs", "model": False}
    assert contents(out) == dict.fromkeys(NAMES, "new") | theirs


def test_an_earlier_run_s_results_go_and_others_are_named(tmp_path):
    write(tmp_path, "old", [*NAMES, "a/b/stale.csv", "edited.csv"])
    for name in ("edited.csv", "theirs.csv"):
        (tmp_path / name).write_text("theirs")
    with pytest.warns(UserWarning, match="left as they were: 'edited.csv', 'theirs.csv'\\."):
        write(tmp_path, "new", ["report.html"], force=True, inputs=[tmp_path / "model" / "model.pt"])
    kept = {"edited.csv": "theirs", "theirs.csv": "theirs", "model": False, "model/model.pt": "old"}
    assert contents(tmp_path) == {"report.html": "new"} | kept


def test_nothing_is_removed_without_force(tmp_path):
    write(tmp_path, "old")
    with pytest.warns(UserWarning, match="panel.csv"):
        write(tmp_path, "new", ["other.html"])
    assert (tmp_path / "panel.csv").read_text() == "old"


def test_results_that_were_moved_out_of_the_folder_stay(tmp_path):
    write(out := tmp_path / "out", "old")
    (out / "model").rename(tmp_path / "kept")
    (out / "model").symlink_to(tmp_path / "kept")
    record = json.loads((out / ".markermap_test.json").read_text())
    (out / ".markermap_test.json").write_text(json.dumps(record | {"../kept/model.pt": record["model/model.pt"]}))
    write(out, "new", ["report.html"], force=True)
    assert (tmp_path / "kept" / "model.pt").read_text() == "old"


def test_the_check_looks_at_files_in_proportion_to_their_number(tmp_path, monkeypatch):
    for number in range(40):
        for name in (f"in{number}/matrix.csv", f"out/{number}/cells.csv"):
            (tmp_path / name).parent.mkdir(parents=True)
            (tmp_path / name).touch()
    looks, stat, counts = [], os.stat, []
    monkeypatch.setattr(os, "stat", lambda *args, **kwargs: looks.append(1) or stat(*args, **kwargs))
    for size in (10, 40):
        looks.clear()
        names, inputs = [f"{n}/cells.csv" for n in range(size)], [tmp_path / f"in{n}" for n in range(size)]
        Outputs(tmp_path / "out", names, inputs, True)
        counts.append(len(looks))
    assert 0 < counts[1] <= 4 * counts[0]


@pytest.mark.filterwarnings("ignore:These files are not from")
def test_force_replaces_a_link_and_not_what_it_points_to(tmp_path):
    (tmp_path / "theirs.csv").write_text("theirs")
    (tmp_path / "panel.csv").symlink_to("theirs.csv")
    write(tmp_path, "new", force=True)
    assert (tmp_path / "theirs.csv").read_text() == "theirs"


@pytest.mark.parametrize("existed", [False, True])
def test_an_interruption_leaves_things_as_they_were(tmp_path, existed):
    def interrupt(draft):
        raise KeyboardInterrupt

    if existed:
        write(tmp_path / "a" / "out", "old")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a" / "out", "new", force=True, then=interrupt)
    assert contents(tmp_path) == before


def test_a_failed_move_puts_the_earlier_files_back(tmp_path, monkeypatch):
    def rename(path, target, real=Path.rename):
        return real(path.with_name("gone") if path.match("draft/report.html") else path, target)

    write(tmp_path, "old")
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(FileNotFoundError):
        write(tmp_path, "new", NAMES[1:], force=True)
    assert contents(tmp_path) == before


def test_a_run_that_finished_meanwhile_is_kept(tmp_path):
    with pytest.raises(ValueError, match="--force"):
        write(tmp_path / "out", "slow", then=lambda draft: write(tmp_path / "out", "quick"))
    assert (tmp_path / "out" / "panel.csv").read_text() == "quick"


@pytest.mark.parametrize(
    "arguments",
    [
        "--include out/panel.csv --out out",
        "--include link.csv --out out",
        "--exclude hard.csv --out out",
        "--prior out/panel.csv --out linked",
        "--labels type --labels-file linked/panel.csv --out out/../out",
    ],
)
def test_an_input_is_never_overwritten(run, cells, arguments):
    Path("out").mkdir()
    Path("out/panel.csv").write_text("G1\n")
    Path("link.csv").symlink_to("out/panel.csv")
    Path("hard.csv").hardlink_to("out/panel.csv")
    Path("linked").symlink_to("out")
    assert "would change the input" in run(f"select cells.h5ad --force {arguments}", fails=True)


@pytest.mark.parametrize(
    ("query", "out", "expected"),
    [
        ("cells.h5ad", "cells.h5ad", "would change the input"),
        ("store.zarr", "store.zarr", "would change the input"),
        ("store.zarr", "store.zarr/inside.csv", "would change the input"),
        ("merscope", "merscope/cell_by_gene.csv", "would change the input"),
        ("cells.h5ad", "store.zarr", "not markermap's"),
    ],
)
def test_impute_spares_its_query_and_other_stores(run, cells, query, out, expected):
    for name in ("model.pt", "store.zarr/.zgroup", "merscope/cell_by_gene.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert expected in run(f"impute . {query} --out {out} --force", fails=True)
