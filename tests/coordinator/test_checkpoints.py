"""Checkpoints are whole or untouched. Run this file to write the samples that are missing."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import coblock
from coblock import Equals, InputError, ProxBlock

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLED = ["variable-splitting", "proximal-jacobian"]


def solve(path, c=4.0, names="ab", method="variable-splitting", **options):
    blocks = {name: ProxBlock(lambda v, rho: rho * v / (rho + 2), {"load": 2}) for name in names}
    return coblock.solve(
        blocks, {"load": Equals([c, 1])}, method=method, checkpoint=path, **options
    )


@pytest.fixture
def saved(tmp_path):
    assert solve(tmp_path / "state", max_rounds=5).status == "round-limit"
    return tmp_path / "state"


def test_resuming_continues_the_same_iterates(saved):
    resumed, whole = solve(saved), solve(None)
    assert [r.primal for r in resumed.history] == [r.primal for r in whole.history]
    assert solve(saved).rounds == whole.rounds


@pytest.mark.parametrize("other", [{"c": 5.0}, {"names": "ac"}, {"method": "auto"}])
def test_one_from_another_problem_is_refused_and_left(saved, other):
    before = saved.read_bytes()
    with pytest.raises(InputError, match="another problem"):
        solve(saved, **other)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:], "damaged"),
        (lambda data: b"", "not a checkpoint"),
        (lambda data: data.replace(b"checkpoint 1", b"checkpoint 2"), "later coblock"),
    ],
)
def test_a_damaged_one_is_refused_and_left(saved, damage, complaint):
    saved.write_bytes(damaged := damage(saved.read_bytes()))
    with pytest.raises(InputError, match=complaint):
        solve(saved)
    assert saved.read_bytes() == damaged


def test_a_full_disk_keeps_the_last_good_one(saved, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    assert solve(saved).status == "optimal"
    assert "No space left" in caplog.text
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("method", SAMPLED)
def test_a_version_1_checkpoint_still_resumes(method, tmp_path):
    path = shutil.copy(SAMPLES / f"{method}-v1.checkpoint", tmp_path)
    assert solve(path, method=method, max_rounds=1).rounds == 3
    assert solve(path, method=method).prices["load"] == pytest.approx([4, 1], rel=1e-4)


if __name__ == "__main__":
    for name in SAMPLED:
        if not (sample := SAMPLES / f"{name}-v1.checkpoint").exists():
            solve(sample, method=name, max_rounds=2)
