"""Running users' programs for real, on loopback alone, and finding what they leave behind."""

import contextlib
import functools
import os
import subprocess
import sys
import sysconfig
import textwrap
import time
from pathlib import Path

import psutil

_ALONE = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
_SECONDS = 120

# Minimise Σ w x² with Σ x = c. Over the weights 1, 2 and 2 the price is c, and the cost c² / 2.
PRELUDE = """
import contextlib, json, os, signal, sys, time
from pathlib import Path
import coblock, psutil

def square(weight):
    Path(f"pid-{os.getpid()}").touch()
    return coblock.ProxBlock(lambda v, rho: rho * v / (rho + 2 * weight), {"power": 1})

blocks = {name: (lambda w=w: square(w)) for name, w in zip("abc", (1, 2, 2))}

def demand(c):
    return {"power": coblock.Equals([c])}

def price(result):
    assert result.status == "optimal", result.message
    return round(float(result.prices["power"][0]), 4)

def listeners():
    found = set()
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {s.laddr for s in process.net_connections() if s.status == "LISTEN"}
    return found

inherited = listeners()  # mpiexec leaves its own socket open in the ranks

def listening():
    return sorted({ip.removeprefix("::ffff:") for ip, _ in listeners() - inherited})

def dies_once():
    def prox(v, rho):
        if not Path("died").exists():
            Path("died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return rho * v / (rho + 2)
    return coblock.ProxBlock(prox, {"power": 1})

def stuck():
    def prox(v, rho):
        Path("stuck").touch()
        time.sleep(1000)
    return coblock.ProxBlock(prox, {"power": 1})
"""


@functools.cache
def has_namespaces():
    try:
        return subprocess.run([*_ALONE, "true"], capture_output=True).returncode == 0
    except OSError:
        return False


def script(folder, body):
    """The command for a script with no `__main__` guard."""
    (folder / "script.py").write_text(PRELUDE + textwrap.dedent(body))
    return [sys.executable, "script.py"]


@contextlib.contextmanager
def started(command, folder, **environment):
    """In a network namespace with nothing but loopback, where one can be made."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    own = {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
        "HOME": str(folder),  # Ray keeps a token there
        "OPENBLAS_NUM_THREADS": "1",
        "UCX_NET_DEVICES": "lo",
        "FI_TCP_IFACE": "lo",
    }
    with psutil.Popen(
        [*(_ALONE if has_namespaces() else []), *command],
        cwd=folder,
        env=inherited | own | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [*process.children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()


def finish(process):
    out, err = process.communicate(timeout=_SECONDS)
    assert "Traceback" not in err, err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(command, folder, **environment):
    with started(command, folder, **environment) as process:
        return finish(process)


def wait_until(condition):
    deadline = time.monotonic() + _SECONDS
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.05)


def agent_pids(folder):
    """The processes in which `square` has built a block."""
    return [int(path.name.removeprefix("pid-")) for path in Path(folder).glob("pid-*")]


def alive(pids):
    def runs(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    return [pid for pid in pids if runs(pid)]
