"""CURVE key pairs and their files. Keys are hex, which is safe in a shell and in a run file."""

import json
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

from coblock.protocols.errors import InputError, NetworkError
from coblock.protocols.events import warn
from coblock.protocols.version import LATER

VERSION = 1
COORDINATOR_KEY_FILE = Path("keys", "coordinator.secret")  # beside the run file
_FORMAT = "coblock key"


@dataclass(frozen=True)
class KeyPair:
    public: str
    secret: str = field(repr=False)

    @classmethod
    def generate(cls) -> "KeyPair":
        import zmq
        from zmq.utils import z85

        public, secret = zmq.curve_keypair()
        return cls(z85.decode(public).hex(), z85.decode(secret).hex())

    def save(self, path: Path, coordinator: str | None = None) -> None:
        """Readable by its owner alone from the start, and never over another key."""
        fields = {"format": _FORMAT, "version": VERSION, **vars(self), "coordinator": coordinator}
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                if sys.platform == "win32":
                    _keep_to_owner(path)
                file.write(json.dumps(fields, indent=1) + "\n")
        except OSError as error:
            raise InputError(f"Cannot write the key {path}: {error.strerror}.") from None


def _keep_to_owner(path: Path) -> None:
    """Windows ignores a file's mode, and gives it the rights of its folder."""
    import getpass
    import subprocess

    command = ["icacls", str(path), "/inheritance:r", "/grant:r", f"{getpass.getuser()}:F"]
    try:
        subprocess.run(command, check=True, capture_output=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        warn("exposed", f"Other users may be able to read {path}: restrict it to its owner.")


def is_key(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch("[0-9a-fA-F]{64}", text))


def load_keys(path: Path) -> tuple[KeyPair, str | None]:
    """The pair, and the coordinator's public key if the file has it."""
    import zmq
    from zmq.utils import z85

    try:
        with open(path, "rb") as file:
            fields = json.loads(file.read(10_000))
        if fields["format"] == _FORMAT and fields["version"] != VERSION:
            raise NetworkError(f"The key {path} has a version that needs {LATER}.")
        pair, coordinator = (
            KeyPair(fields["public"].lower(), fields["secret"]),
            fields["coordinator"],
        )
        derived = zmq.curve_public(z85.encode(bytes.fromhex(pair.secret)))
        if z85.decode(derived).hex() != pair.public or not (
            coordinator is None or is_key(coordinator)
        ):
            raise ValueError
    except OSError as error:
        raise NetworkError(f"Cannot read the key {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise NetworkError(f"{path} is damaged, or is no key from `coblock keys`.") from None
    return pair, coordinator
