"""Saved files keep their protection, and exports suit other programs."""

import os

import numpy as np
import pytest
from support.hpc import HISTORY, Walk

import pymal as pm


def run(seed=1):
    return pm.simulate(Walk(), 1, HISTORY, dt=0.1, seed=seed)


@pytest.fixture
def saved(tmp_path):
    run().save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.fixture
def other_group(saved):
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {saved.stat().st_gid}
    try:
        os.chown(saved, -1, min(groups))
    except (OSError, ValueError):
        pytest.skip("needs a second group")
    return min(groups)


def test_a_write_protected_file_is_left_alone(saved):
    saved.chmod(0o444)
    with pytest.raises(PermissionError, match=r"run\.npz.*write-protected"):
        run(2).save(saved)
    assert pm.load(saved).seed == 1
    assert list(saved.parent.iterdir()) == [saved]


def test_a_replaced_file_keeps_its_group_and_mode_but_not_its_date(saved, other_group):
    saved.chmod(0o660)
    os.utime(saved, (0, 0))
    run(2).save(saved)
    status = saved.stat()
    assert (status.st_gid, status.st_mode & 0o777, pm.load(saved).seed) == (other_group, 0o660, 2)
    assert status.st_mtime > 0


def test_a_group_that_cannot_be_kept_does_not_pass_on_its_rights(saved, other_group, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    saved.chmod(0o664)
    monkeypatch.setattr(os, "chown", refuse)
    run(2).save(saved)
    assert saved.stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("seed", [2**31 - 1, 2**31, 2**63 - 1, 2**100])
def test_a_seed_from_a_classic_netcdf_file_repeats_the_run(tmp_path, seed):
    xarray = pytest.importorskip("xarray")
    run(seed).to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    dataset = xarray.load_dataset(tmp_path / "run.nc", engine="scipy")
    assert int(dataset.attrs["seed"]) == seed
    assert np.array_equal(run(dataset.attrs["seed"])["x"], dataset["x"])
