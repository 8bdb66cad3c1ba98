"""Saving, loading and exporting results."""

import dataclasses
import errno
import io
import json
import math
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from support.results import assert_same

import pymal as pm
from pymal.results.archive import read_archive, write_archive
from pymal.results.base import RECORDS, Labelled, Provenance, Result

PROVENANCE = Provenance(
    model="Toy",
    parameters={"beta": 0.1, "by_age": np.arange(2.0), "mixing": np.eye(2), "T": "Gamma(...)"},
    seed=2**127 + 1,
    dt=0.25,
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Box(Result):
    content: object
    added_later: int = 7

    def _labelled(self):
        return Labelled(*self.content) if isinstance(self.content, tuple) else super()._labelled()


def box(content):
    return Box(provenance=PROVENANCE, content=content)


def rewritten(path, change=lambda header: None, save=np.savez, **replaced):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"]))
    change(header)
    save(path, **arrays | {"header": json.dumps(header)} | replaced)
    return path


@pytest.fixture
def saved(tmp_path):
    box({"I": np.linspace(0, 1, 9), "paths": range(3)}).save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_everything_comes_back_exactly(tmp_path):
    keys = ["β", "a/b", "a_b", "../up", "", "header", "float", "x", "x.npy", "\0\ud800", "n" * 999]
    spawned = np.random.SeedSequence([1, 2**70], spawn_key=(3,))
    spawned.spawn(2)
    result = box(
        {
            "numbers": (
                0.1,
                -0.0,
                math.nan,
                -math.inf,
                1,
                True,
                None,
                complex(math.inf, -2),
                9**99,
            ),
            "scalars": [np.float64(0.1), np.float32(0.1), np.int64(3), np.True_, np.complex128(1j)],
            "arrays": [
                np.arange(24.0).reshape(2, 3, 4).T[::2],
                np.array([np.nan, 1j]),
                np.zeros((0, 3), dtype=np.uint64),
                np.array(2.5),
                np.array(["S", "β"]),
                np.array(["2020-01-01"], dtype="M8[D]"),
                np.broadcast_to(1.0, (2, 2)),
            ],
            "keys": {key: np.full(2, position) for position, key in enumerate(keys)},
            "quantiles": {0.5: np.ones(2), (1, 2): "pair"},
            "seeds": (spawned, np.random.SeedSequence(np.uint32([1, 2])), range(32, 64, 2), b"\0"),
            "nested": box(()),
        }
    )
    result.save(tmp_path / "no ending")
    assert os.listdir(tmp_path) == ["no ending"]
    assert_same(pm.load(tmp_path / "no ending"), result)


def test_numpy_alone_reads_it(saved):
    with np.load(saved, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        assert file["content.I"][4] == 0.5
    assert (header["format"], header["version"]) == ("pymal", 1)
    run = header["content"]["fields"]["provenance"]["fields"]
    assert (run["seed"], run["dt"], run["version"]) == (2**127 + 1, 0.25, pm.__version__)


def test_every_result_class_has_its_own_name():
    classes = Result.__subclasses__()
    for cls in classes:
        classes.extend(cls.__subclasses__())
    assert {cls for cls in classes if cls.__module__.startswith("pymal.")} <= {*RECORDS.values()}


def test_a_field_added_later_takes_its_default(saved):
    rewritten(saved, lambda header: header["content"]["fields"].pop("added_later"))
    assert pm.load(saved).added_later == 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.update(version=2, written_by="9.0"), "version 2, written by the newer.* 9.0"),
        (lambda h: h.update(format="other"), "not a file that pymal saved"),
        (lambda h: h.update(kind="checkpoint"), "holds a checkpoint, not a result"),
        (lambda h: h.update(content=3), "holds no result"),
        (lambda h: h["content"].update(record="decimal.Decimal"), "does not know"),
        (lambda h: h["content"]["fields"].update(novel=1), "field 'novel'.*Upgrade"),
        (lambda h: h["content"]["fields"].pop("content"), "damaged"),
    ],
)
def test_other_headers_are_refused_by_name(saved, change, message):
    with pytest.raises(pm.FileFormatError, match=f"run.npz.*{message}"):
        pm.load(rewritten(saved, change))


def test_foreign_files(saved):
    with pytest.raises(pm.FileFormatError, match="type object"):
        pm.load(rewritten(saved, **{"content.I": np.array([None])}))
    np.savez(saved, x=[1])
    with pytest.raises(pm.FileFormatError, match="no header"):
        pm.load(saved)
    for content in (b"", b"t,I\n0,1\n", pickle.dumps(1)):
        saved.write_bytes(content)
        with pytest.raises(pm.FileFormatError, match="not a file that pymal saved"):
            pm.load(saved)
    with pytest.raises(FileNotFoundError):
        pm.load(saved.with_name("missing.npz"))


def test_sizes_are_checked_before_allocating(saved, monkeypatch):
    monkeypatch.setattr(pm.limits, "MAX_UNPACKED_BYTES", 100_000)
    large = {"content.I": np.zeros(50_000)}
    assert pm.load(rewritten(saved, **large)).content["I"].size == 50_000
    with pytest.raises(pm.FileFormatError, match="would unpack"):
        pm.load(rewritten(saved, save=np.savez_compressed))

    claim = io.BytesIO()
    form = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(claim, form)
    with zipfile.ZipFile(saved) as old:
        entries = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(saved, "w") as new:
        for name, data in (entries | {"content.I.npy": claim.getvalue()}).items():
            new.writestr(name, data)
    with pytest.raises(pm.FileFormatError, match="does not match its shape"):
        pm.load(saved)


def test_a_damaged_file_is_refused_or_unharmed(saved):
    original, intact = pm.load(saved), saved.read_bytes()
    random = np.random.default_rng(5)
    refused = 0
    for trial in range(1200):
        data = bytearray(intact)
        # The zip's directory is at the end, and holds most of what no checksum covers.
        place = int(random.integers(len(data) - 400 if trial % 2 else 0, len(data)))
        if trial % 3:
            data[place] ^= 1 << int(random.integers(8))
        else:
            data[place : place + int(random.choice([3, 10**6]))] = random.bytes(trial % 4)
        saved.unlink()  # overwriting makes some file systems wait for the disk
        saved.write_bytes(data)
        try:
            assert_same(pm.load(saved), original)
        except pm.FileFormatError as error:
            refused += "run.npz" in str(error)
    assert refused > 600


@pytest.mark.parametrize("failing", [(np.lib.format, "write_array"), (os, "fsync")])
def test_a_full_disk_destroys_nothing(saved, monkeypatch, failing):
    def full(*args, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(*failing, full)
    with pytest.raises(OSError, match=r"run\.npz.*No space left.*Nothing there was changed"):
        box(1).save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["run.npz"]


def test_bad_targets_and_contents(saved):
    with pytest.raises(FileNotFoundError, match="directory exists"):
        box(1).save(saved.parent / "missing" / "run.npz")
    with pytest.raises(pm.InputError, match="is a directory"):
        box(1).save(saved.parent)
    with pytest.raises(pm.InputError, match=r"content\.f is a function"):
        box({"f": box}).save(saved)
    assert "I" in pm.load(saved).content


def test_saving_follows_a_link_and_keeps_the_mode(saved):
    link = saved.with_name("latest.npz")
    link.symlink_to(saved)
    saved.chmod(0o600)
    box(5).save(link)
    assert link.is_symlink()
    assert (pm.load(saved).content, saved.stat().st_mode & 0o777) == (5, 0o600)


def test_nested_plain_data(tmp_path):
    data = {"done": [range(4)], "header": np.ones(3)}
    write_archive(tmp_path / "state", data, kind="checkpoint")
    assert_same(read_archive(tmp_path / "state", kind="checkpoint"), data)


GROUPED = box(
    (
        {
            "I_h": (("path", "age", "t"), np.arange(12.0).reshape(2, 3, 2)),
            "I_m": (("t", "path"), np.array([[1.0, 2], [3, 4]])),
            "R0": ((), 2.5),
        },
        {"t": (("t",), [0.0, 0.5]), "path": (("path",), range(32, 34))},
    )
)


def test_dataframe_agrees_with_xarray():
    table, dataset = GROUPED.to_dataframe(), GROUPED.to_xarray()
    expected = dataset.to_dataframe(dim_order=["path", "age", "t"]).reset_index()
    pd.testing.assert_frame_equal(table, expected)
    assert dataset["I_m"].sel(path=33, t=0) == 2
    assert table.attrs == dataset.attrs
    assert (table.attrs["seed"], table.attrs["parameters.beta"]) == (str(2**127 + 1), 0.1)
    assert len(pd.concat([table, GROUPED.to_dataframe()])) == 24


def test_dataset_can_be_written_as_netcdf(tmp_path):
    GROUPED.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    assert (tmp_path / "run.nc").read_bytes().startswith(b"CDF")


def test_unrelated_dimensions_get_separate_rows():
    variables = {"a": (("age",), [1.0, 2]), "b": (("patch",), [3.0, 4, 5]), "c": ((), True)}
    table = box((variables, {})).to_dataframe()
    assert list(table) == ["age", "patch", "a", "b", "c"]
    assert (len(table), table["a"].sum(), table["b"].sum(), table["c"].sum()) == (5, 3, 12, 5)
    assert table["patch"].dropna().tolist() == [0, 1, 2]


def test_scalars_survive_an_empty_dimension():
    table = box(({"roots": (("root",), np.empty(0)), "stable": ((), True)}, {})).to_dataframe()
    assert table["stable"].tolist() == [True]
    assert box(0.5).to_dataframe().to_dict("records") == [{"content": 0.5, "added_later": 7}]


def test_a_state_named_like_a_dimension():
    result = box(({"t": (("t",), [5.0, 6])}, {"t": (("t",), [0.0, 1])}))
    assert result.to_dataframe().to_dict("list") == {"t_": [0, 1], "t": [5, 6]}
    assert result.to_xarray()["t"].dims == ("t_",)


def test_a_simulation_comes_back(tmp_path):
    class Noisy(pm.Model):
        states = ("β",)
        lag: pm.Delay = pm.delays.Gamma(mean=2, sd=1)

        def equations(self, t, state):
            return {"β": pm.delayed(state["β"], self.lag) + 0.01 * pm.noise("w")}

    solution = pm.simulate(
        Noisy(), 2, {"β": [1, 2]}, dt=0.5, paths=range(4, 7), seed=1, vary={"lag.mean": [2, 3]}
    )
    solution.save(tmp_path / "run.npz")
    loaded = pm.load(tmp_path / "run.npz")
    assert_same(loaded["β"], solution["β"])
    assert_same(loaded.provenance, solution.provenance)
    assert loaded.to_dataframe()["β"].tolist() == solution["β"].ravel().tolist()
