"""`agent --check` tells a new party what is wrong before its first run."""

import pytest

import coblock
from coblock.protocols.keys import KeyPair
from commands import refused


def check(here, name="a", **options):
    own = {
        "key": here.folder / "a" / "own.secret",
        "peers": here.run_file,
        "out": here.folder / "out",
    }
    block = here.folder / "a" / "block.py"
    return coblock.serve_async(block, name=name, connect=here.address, check=True, **own | options)


async def test_a_sound_party_passes_and_neither_joins_nor_writes(market, monkeypatch):
    here = market("abc")
    async with here.listen() as session:
        said = (await check(here)).message
        assert session._roster.absent == ["a", "b", "c"]
    assert "Built 1 block, coupled to power" in said and "is up, and accepts this agent" in said
    assert not (here.folder / "out").exists()
    monkeypatch.setattr("coblock.serving.check._KNOCK_SECONDS", 0.2)
    (here.folder / "a" / "own.secret").chmod(0o644)
    said = (await check(here, peers=None)).message
    assert "No coordinator answers" in said and "no --peers" in said and "chmod 600" in said


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("a/block.py", '"power": 2', '"power": 3', r"shape \(3,\), but the coupling has shape"),
        ("a/block.py", '"power"', '"powre"', "'powre': no such coupling"),
        ("a/block.py", "(rho + 2)", "(rho + two)", r"NameError.*block.py, line"),
        ("a/data_a.py", "1.0", "1.0 +", "data_a.py, line 1"),
        ("run.toml", '"masked"', '"open"', 'has no privacy = "masked"'),
    ],
)
async def test_mistakes_in_its_files_are_named(market, file, old, new, complaint):
    here = market("abc")
    (path := here.folder / file).write_text(path.read_text().replace(old, new))
    with pytest.raises(coblock.InputError, match=complaint):
        await check(here)


async def test_a_coordinator_that_would_refuse_it_says_why(market):
    here = market("abc")
    async with here.listen():
        with pytest.raises(coblock.CoblockError, match="binds that name to another key"):
            await check(here, "b", peers=None)
        with pytest.raises(coblock.CoblockError, match="another public key than the one given"):
            await check(here, coordinator_key=KeyPair.generate().public)
        here.new_key("a")
        with pytest.raises(coblock.CoblockError, match="public key is not in its run file"):
            await check(here)


def test_a_folder_that_cannot_be_written_is_named(site):
    command = "agent", site.folder / "party.py:a", "--name", "a", "--connect", site.address
    assert "Cannot write" in refused(*command, "--check", "--record", site.run_file / "records")
