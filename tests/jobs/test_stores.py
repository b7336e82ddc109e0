"""What a run does with the store that it finds: its own, another run's, a damaged one, or none of fabdask's."""

import json
import shutil
import uuid

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jobs.harness import TILES, assert_same, finished_chunks, records, stamps

import fabdask
from fabdask._engine import run as engine
from fabdask._errors import BusyError, DiskFullError, InputError, StoreError
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._store import run_records
from fabdask._store.location import Location


class At(Observer):
    """Does something once, when a stage has got so far."""

    def __init__(self, stage, done, action):
        self.moment, self.action = (stage, done), action

    def progress(self, stage, done, total):
        if (stage, done) == self.moment:
            self.moment = None
            self.action()


def interrupt():
    raise KeyboardInterrupt


def carry_out(study, store, observer=None, overwrite=False, **changes):
    plan = make_plan(*split_keywords({**study.keywords, **changes}), observer or Observer())
    with dask.config.set(scheduler="sync", num_workers=1):
        return engine.run_into_store(plan, Location.of(store), overwrite)


@pytest.fixture
def finished(study, out):
    shutil.copytree(study.store, out)
    return out


@pytest.fixture
def unfinished(study, out):
    with pytest.raises(KeyboardInterrupt):
        carry_out(study, out, At("Testing", 3, interrupt))
    assert 3 <= len(records(out)) < TILES
    return out


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "flipped": flip,
}
each_damage = pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)


def test_an_unfinished_result_opens_in_no_reader(unfinished):
    with pytest.raises(StoreError, match="unfinished"):
        fabdask.open_result(unfinished)
    with pytest.raises((FileNotFoundError, ValueError), match=r"(?i)group"):
        xr.open_zarr(unfinished, consolidated=False)


def test_a_finished_result_is_not_written_again(study, finished):
    before = stamps(finished.rglob("*"))
    assert carry_out(study, finished).tiles_computed == 0
    assert stamps(finished.rglob("*")) == before


@pytest.mark.parametrize("settings", [{"adjust": "weighted"}, {"method": "bootstrap", "n_bootstrap": 100}], ids=str)
def test_resuming_changes_nothing_under_other_settings(study, out, settings):
    with pytest.raises(KeyboardInterrupt):
        carry_out(study, out, At("Testing", 3, interrupt), **settings)
    assert carry_out(study, out, **settings).tiles_reused >= 3
    assert_same(out, fabdask.correlation_test(**study.keywords, **settings))


def changed_copy(path, folder):
    table = pd.read_csv(path, index_col=0, engine="pyarrow")
    table.iloc[7, 11] += 1e-6
    table.to_csv(folder / path.name)
    return folder / path.name


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_another_run_is_refused_by_name_and_nothing_is_touched(study, tmp_path, request, state):
    store = request.getfixturevalue(state)
    before = stamps(store.rglob("*"))
    batch = pd.DataFrame({"batch": np.arange(50) % 2}, index=[f"data{row}" for row in range(50)])
    for changes, words in [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"tile_size": 40, "null": "fisher"}, "tile_size was 20 and is now 40; null was auto and is now fisher"),
        ({"data": changed_copy(study.data, tmp_path)}, "the tested data changed"),
        ({"external": changed_copy(study.external, tmp_path)}, "the external cohort changed"),
        ({"external": None}, "the external cohort changed"),
        ({"gene_list": [f"G{gene}" for gene in range(30)]}, "the choice of genes changed"),
        ({"covariates": batch}, "covariates changed"),
        ({"prior_modules": {f"G{gene}": str(gene % 4) for gene in range(80)}}, "prior_modules changed"),
    ]:
        with pytest.raises(StoreError, match=f"{words}.*overwrite=True"):
            carry_out(study, store, **changes)
    assert stamps(store.rglob("*")) == before


def test_inputs_are_known_by_their_values_and_not_their_paths(study, unfinished, tmp_path):
    moved = shutil.copy(study.data, tmp_path / "moved.csv")
    assert carry_out(study, unfinished, data=moved).tiles_reused >= 3
    assert_same(unfinished, study.expected)


def test_versions_are_not_mixed_in_one_result(study, unfinished, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(engine, "__version__", "99")
        with pytest.raises(StoreError, match="begun by fabdask"):
            carry_out(study, unfinished)
    carry_out(study, unfinished)
    monkeypatch.setattr(engine, "__version__", "99")
    assert carry_out(study, unfinished).tiles_computed == 0
    (unfinished / "r/c/0/1").unlink()
    with pytest.raises(StoreError, match="begun by fabdask"):
        carry_out(study, unfinished)


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_overwrite_replaces_the_store_and_spares_other_files(study, request, state):
    store = request.getfixturevalue(state)
    (store / "notes.txt").write_text("mine")
    assert carry_out(study, store, overwrite=True, tile_size=40).tiles_reused == 0
    assert_same(store, fabdask.correlation_test(**{**study.keywords, "tile_size": 40}))
    assert (store / "notes.txt").read_text() == "mine"
    assert len(records(store)) == 3
    assert not (store / "r/c/0/2").exists()


def test_overwrite_takes_up_its_own_unfinished_run(study, unfinished):
    assert carry_out(study, unfinished, overwrite=True).tiles_reused >= 3
    assert carry_out(study, unfinished, overwrite=True).tiles_reused == 0
    assert_same(unfinished, study.expected)


def test_overwrite_checks_everything_first(study, finished, monkeypatch):
    before = stamps(finished.rglob("*"))
    for changes in ({"external": "absent.csv"}, {"ridge": -1}, {"gene_list": ["nobody"]}, {"data": finished}):
        with pytest.raises(InputError):
            carry_out(study, finished, overwrite=True, **changes)
    monkeypatch.setattr(Location, "free_bytes", lambda self: 0)
    monkeypatch.setattr(Location, "size", lambda self: 0)
    with pytest.raises(DiskFullError, match="needs about"):
        carry_out(study, finished, overwrite=True, seed=1)
    assert carry_out(study, finished).tiles_computed == 0  # That needs no room.
    assert stamps(finished.rglob("*")) == before


@pytest.mark.parametrize("kind", ["file", "folder", "zarr", "expression", "link"])
def test_overwrite_removes_only_a_fabdask_result(study, out, tmp_path, kind):
    if kind == "file":
        out.write_text("mine")
    elif kind == "folder":
        (out / "run").mkdir(parents=True)
        (out / "run" / "notes.txt").write_text("mine")
    elif kind == "zarr":
        xr.Dataset({"r": ("x", np.ones(3))}).to_zarr(out, consolidated=False)
    elif kind == "expression":
        fabdask.ingest(study.data, out, genes="columns")
    else:
        out.symlink_to(tmp_path / "nowhere")
    before = stamps(tmp_path.rglob("*"))
    with pytest.raises(InputError, match="Choose another output"):
        carry_out(study, out, overwrite=True)
    assert stamps(tmp_path.rglob("*")) == before


def test_a_newer_format_is_neither_read_nor_overwritten(study, finished):
    root = json.loads((finished / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (finished / "zarr.json").write_text(json.dumps(root))
    for action in (lambda: fabdask.open_result(finished), lambda: carry_out(study, finished, overwrite=True)):
        with pytest.raises(StoreError, match="Upgrade fabdask"):
            action()


@each_damage
@pytest.mark.parametrize(
    ("name", "recomputed"),
    [
        *((f"{array}/c/0/1", 1) for array in ("r", "n", "prior_mean", "prior_var")),
        *((name, 0) for name in ("gene_b/c/0", "position/c/0", "run/seals.npz", "run/summary.npz")),
    ],
)
def test_damage_to_a_result_is_an_error_and_is_repaired(study, finished, name, recomputed, damage):
    damage(finished / name)
    with pytest.raises(StoreError, match="damaged"):
        fabdask.open_result(finished).compute(scheduler="sync")
    assert carry_out(study, finished).tiles_computed == recomputed
    assert_same(finished, study.expected)


@pytest.mark.parametrize("damage", [DAMAGE["missing"], DAMAGE["cut"]], ids=["missing", "cut"])
@pytest.mark.parametrize("name", ["zarr.json", "r/zarr.json", "gene_a/c/0"])
def test_damaged_metadata_and_labels_are_repaired(study, finished, name, damage):
    damage(finished / name)
    assert carry_out(study, finished).tiles_computed == 0
    assert_same(finished, study.expected)
    assert list(xr.open_zarr(finished, consolidated=False).gene_a.values) == list(study.expected.gene_a.values)


@each_damage
def test_a_damaged_chunk_at_the_ragged_edge_is_written_anew(study, out, damage):
    carry_out(study, out, tile_size=30)
    damage(out / "r/c/2/2")
    assert carry_out(study, out, tile_size=30).tiles_computed == 1
    assert_same(out, fabdask.correlation_test(**{**study.keywords, "tile_size": 30}))


def test_the_gene_names_of_another_result_are_found(study, finished, tmp_path):
    table = pd.read_csv(study.data, index_col=0)
    fabdask.correlation_test(table.iloc[:, ::-1], store=tmp_path / "other.zarr")
    shutil.copy(tmp_path / "other.zarr/gene_b/c/0", finished / "gene_b/c/0")
    with pytest.raises(StoreError, match="its genes are not those"):
        fabdask.open_result(finished)
    assert carry_out(study, finished).tiles_computed == 0
    assert_same(finished, study.expected)


def test_a_sound_chunk_in_the_wrong_place_is_found(study, finished):
    shutil.copy(finished / "r/c/0/2", finished / "r/c/0/1")
    with pytest.raises(StoreError, match="damaged"):
        fabdask.discoveries(fabdask.open_result(finished))
    assert carry_out(study, finished).tiles_computed == 1
    assert_same(finished, study.expected)


@each_damage
@pytest.mark.parametrize("part", ["record", "chunk"])
def test_damaged_work_of_a_stopped_run_is_done_again(study, unfinished, part, damage):
    chunks = list(finished_chunks(unfinished))
    damage(records(unfinished)[0] if part == "record" else chunks[0])
    assert carry_out(study, unfinished).tiles_reused == len(chunks) - 1
    assert_same(unfinished, study.expected)


def test_no_flipped_bit_of_a_tile_record_goes_unnoticed_or_crashes(study, finished):
    path = records(finished)[0]
    content, run_id = path.read_bytes(), study.expected.attrs["run_id"]
    sound = run_records.load(Location.of(path), run_id)
    for place in [*range(900), *range(len(content) - 500, len(content))]:  # All but the middle of the largest array.
        for bit in (1, 64):
            path.write_bytes(content[:place] + bytes([content[place] ^ bit]) + content[place + 1 :])
            try:
                read = run_records.load(Location.of(path), run_id)
            except StoreError:
                continue
            assert {name: read[name].tobytes() for name in read} == {name: sound[name].tobytes() for name in sound}


@each_damage
def test_damage_to_the_working_arrays_stops_the_run_and_the_next_makes_them_anew(study, out, damage):
    def spoil():
        damage(next(path for path in sorted(out.glob("run/work/*/tested/c/**/*")) if path.is_file()))

    with pytest.raises(StoreError, match="damaged"):
        carry_out(study, out, At("Testing", 0, spoil))
    carry_out(study, out)
    assert_same(out, study.expected)


@each_damage
@pytest.mark.parametrize("name", ["expression/c/0/0", "gene/c/0", "sample/c/0"])
def test_a_damaged_expression_store_is_an_error(study, tmp_path, name, damage):
    store = tmp_path / "cohort.zarr"
    fabdask.ingest(study.data, store, genes="columns")
    damage(store / name)
    with pytest.raises(StoreError, match="damaged"):
        fabdask.correlation_test(store)


@pytest.mark.parametrize("moment", [("Preparing data.csv", 1), ("Testing", 3), ("Computing q-values", 0)], ids=str)
@pytest.mark.parametrize("changes", [{}, {"overwrite": True, "tile_size": 40}], ids=["same", "other"])
def test_where_there_are_no_locks_the_newer_run_takes_over(study, moment, changes):
    store = f"memory://{uuid.uuid4().hex}/out.zarr"
    try:
        with pytest.raises(BusyError, match="newer run has taken over"):
            carry_out(study, store, At(*moment, lambda: carry_out(study, store, **changes)))
        assert_same(store, fabdask.correlation_test(**{**study.keywords, "tile_size": changes.get("tile_size", 20)}))
    finally:
        Location.of(store).remove()
