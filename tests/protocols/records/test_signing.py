"""Signatures under a run file's keys. libsodium signs, and OpenSSL checks."""

from itertools import pairwise

import pytest

from coblock.protocols.keys import KeyPair
from coblock.protocols.masks.sealing import Handover, seal, unseal
from coblock.protocols.records.chain import Record, Writer, file_name
from coblock.protocols.records.entries import Ended
from coblock.protocols.records.signing import Signer, is_signed
from coblock.protocols.wire.codec import Malformed


def test_a_signature_holds_only_for_its_message_and_its_key():
    pairs = [KeyPair.generate() for _ in range(40)]  # the points of about half are negative
    for pair, other in pairwise(pairs):
        signer, public = Signer(bytes.fromhex(pair.secret)), bytes.fromhex(pair.public)
        signature = signer.sign(b"told")
        assert is_signed(public, b"told", signature) and signer.sign(b"told") != signature
        assert not is_signed(public, b"sold", signature)
        assert not is_signed(bytes.fromhex(other.public), b"told", signature)


def test_a_writer_goes_on_after_an_entry_that_a_kill_has_torn(tmp_path):
    pair, path = KeyPair.generate(), tmp_path / "record"
    Writer(path, pair, "a", "run").add(Ended("torn", ""))
    path.write_bytes(path.read_bytes()[:-5])
    assert Record(path).cut
    Writer(path, pair, "a", "run").add(Ended("whole", ""))
    record = Record(path)
    assert (record.cut, len(record), record[1].status) == (False, 2, "whole")


def test_a_runs_id_chooses_no_path_and_no_two_names_share_a_file():
    names = {
        file_name(run, party) for run in ("../x", "", "X", "x") for party in ("a", "A", "ä", None)
    }
    assert len({name.lower() for name in names}) == 16
    assert not any("/" in name or name.startswith(".") for name in names)


def test_a_sealed_solution_opens_only_as_its_partys_and_in_its_run():
    sealed = seal(key := bytes(32), Handover([], {}, 1.5), "a", "run")
    assert unseal(key, sealed, "a", "run").seconds == 1.5
    for party, run in ("b", "run"), ("a", "next"):
        with pytest.raises(Malformed):
            unseal(key, sealed, party, run)
