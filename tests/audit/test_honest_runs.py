"""The audit accuses no honest coordinator."""

import asyncio
import os
import platform
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import coblock
from coblock import Equals, ProxBlock
from coblock.audit.findings import audit
from coblock.runfile import read_run_file
from coblock.testing import Faults, Harness
from commands import invoke, solved
from problems.gallery import GALLERY

SCHEDULES = int(os.environ.get("COBLOCK_SCHEDULES", 200)) // 20
SAMPLES = Path(__file__).parents[1] / "samples"


def generator(a, b):
    return ProxBlock(lambda v, rho: np.clip((rho * v - b) / (rho + a), 0, 100), {"power": 2})


BLOCKS = {f"g{i}": partial(generator, 1 + i / 3, 10.0 * i) for i in range(5)}
DEMAND = {"power": Equals([100.0, 150.0])}


def followed(folder):
    findings = audit(folder / "run.toml", folder)
    assert {(own.verdict, own.largest_gap) for own in findings} == {("followed", 0)}, findings
    return findings


@pytest.mark.parametrize("name", ["consensus_lasso", "storage", "denoising_chain", "every_kind"])
async def test_the_published_prices_follow_bit_for_bit(name, tmp_path):
    problem = GALLERY[name]()
    async with Harness(problem.blocks(), privacy="masked", record=tmp_path) as harness:
        result = await harness.solve(problem.couplings)
    (finding,) = followed(tmp_path)
    assert (finding.status, finding.run_id, finding.declared) == ("optimal", result.run_id, [])
    np.testing.assert_equal(finding.prices, result.prices)

    if platform.machine() == "x86_64" and name == "storage":  # an auditor with another BLAS
        command = [sys.executable, "-m", "coblock", "audit", tmp_path / "run.toml", tmp_path]
        other = os.environ | {"OPENBLAS_CORETYPE": "Prescott"}
        assert b"Every order followed" in subprocess.check_output(command, env=other)


async def test_no_schedule_of_faults_kills_and_drop_outs_is_accused(tmp_path):
    seen = Counter()
    for seed in range(SCHEDULES):
        folder, quorum = tmp_path / str(seed), 3 if seed % 2 else None
        terms = {"faults": Faults(seed), "record": folder, "quorum": quorum}
        async with Harness(BLOCKS, privacy="masked", **terms) as harness:
            result = await harness.solve(DEMAND)
        findings = {own.run_id: own for own in followed(folder)}
        assert findings[result.run_id].left_out == result.left_out
        seen["restarts"] += sum(len(own.restarts) for own in findings.values())
        seen["left out"] += len(result.left_out)
        seen.update(line[:27] for own in findings.values() for line in own.declared)
    kinds = "restarts", "left out", "The coordinator resumed fro", "The coordinator's record ha"
    assert all(seen[kind] for kind in kinds), seen


@pytest.mark.parametrize(
    ("couplings", "options", "status", "declared"),
    [
        (DEMAND, {"max_rounds": 3, "rho": 5.0}, "round-limit", "max_rounds = 3"),
        (DEMAND, {"callback": lambda own: own.number == 4}, "interrupted", "after round 4"),
        (DEMAND, {"time_limit": 0.2}, "time-limit", "as time-limit"),
        ({"power": Equals([100.0, 600.0])}, {"tol": 1e-5}, "infeasible", "tol = 1e-05"),
    ],
)
async def test_other_endings_follow_and_what_is_declared_is_told(
    couplings, options, status, declared, tmp_path
):
    async with Harness(BLOCKS, privacy="masked", record=tmp_path) as harness:
        assert (await harness.solve(couplings, **options)).status == status
    (finding,) = followed(tmp_path)
    assert finding.status == status and declared in " ".join(finding.declared)


@pytest.mark.parametrize("stay", [False, True])
async def test_warm_starts_and_sessions_are_followed(market, stay):
    here, results = market("abc"), []
    here.start(stay=stay)
    async with here.listen() as session:
        results.append(await session.solve_async(checkpoint=here.folder / "state"))
        results.append(await session.solve_async(label="again"))
        results.append(await session.solve_async(start=None, warm=here.folder / "state"))
    findings = audit(here.run_file, here.records)
    assert [own.message for own in findings if own.verdict != "followed"] == []
    assert [(own.run_id, own.verdict) for own in findings] == [
        (r.run_id, "followed") for r in results
    ]
    assert ["started warm" in " ".join(own.declared) for own in findings] == [False, True, True]
    assert ("needs its own audit" in " ".join(findings[1].declared)) == (not stay)
    said = invoke("audit", here.run_file, here.records, "--run", "again")
    assert said.exit_code == 0 and said.stdout.startswith(f"Run {results[1].run_id} (again): Every")


@pytest.mark.parametrize("sample", ["clustering-v1", "air-v2"])
async def test_the_applications_that_run_masked_are_covered_even_without_keys(sample, site):
    run_file, records = SAMPLES / sample / "run.toml", site.folder / "records"
    agents = [
        coblock.serve_async(
            run_file.parent / own.block, name=name, connect=site.address, record=records
        )
        for name, own in read_run_file(run_file).agents.items()
    ]
    async with coblock.Session.listen(run_file, site.address, record=records) as session:
        serving = asyncio.gather(*agents)
        assert (await session.solve_async()).status == "optimal"
    await serving
    (finding,) = solved("audit", run_file, records)["runs"]
    assert finding["verdict"] == "followed" and "not signed" in finding["declared"][-1]
