"""`agent --check`: all that can be found wrong with a party before its first run."""

import asyncio
import contextlib
import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coblock.agents.agent import Refused
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure, Host
from coblock.agents.loading import Source, build_blocks
from coblock.coordinator.membership.quorum import check_fit
from coblock.coordinator.options import FilePath
from coblock.protocols.errors import InputError, counted, listing, writing
from coblock.protocols.events import timestamp
from coblock.protocols.transport.ends import Link
from coblock.protocols.wire import messages as m
from coblock.runfile import read_run_file
from coblock.serving.agent_result import AgentResult
from coblock.serving.credentials import Credentials, knock

_KNOCK_SECONDS = 5.0


async def check_agent(
    source: Source, credentials: Credentials, folders: Sequence[FilePath | None]
) -> AgentResult:
    """Raises what the agent would. It joins no run, and leaves no file."""
    link, _ = credentials.read()
    infos = await asyncio.to_thread(_try_blocks, credentials.name, source)
    couplings = {touch.coupling: None for info in infos for touch in info.touches}
    lines = [f"Built {counted(len(infos), 'block')}, coupled to {listing(couplings) or 'nothing'}."]
    if peers := credentials.peers:
        plan = read_run_file(peers)
        if plan.options.get("privacy") != "masked" and not plan.application:
            raise InputError(
                f'With --peers it joins only masked runs, and {peers} has no privacy = "masked".'
            )
        if plan.couplings:
            check_fit(credentials.name, infos, plan.couplings)
        lines.append(
            f"Its key and its blocks fit {peers}, of {counted(len(plan.agents), 'agent')}."
        )
    else:
        lines.append("It has no --peers, so it will answer questions that are not masked.")
    if (key := credentials.key) and sys.platform != "win32" and key.stat().st_mode & 0o077:
        lines.append(f"Other users can read {key}: run chmod 600 on it.")
    for folder in (Path(own).absolute() for own in folders if own is not None):
        with writing(folder):
            existing = next(path for path in (folder, *folder.parents) if path.exists())
            with tempfile.TemporaryFile(dir=existing, buffering=0) as trial:
                trial.write(b"trial")
    lines.append(await _try_coordinator(link, credentials.name))
    return AgentResult("checked", "\n".join(lines), "", timestamp(), {})


def _try_blocks(name: str, source: Source) -> tuple[m.BlockInfo, ...]:
    try:
        host = Host(build_blocks({name: source}), Disclosure())
        host.answer(m.Request(0, 0, m.Prepare()))
        if size := sum(math.prod(touch.shape) for info in host.infos for touch in info.touches):
            host.answer(m.Request(0, 0, m.Prox(np.zeros(size), np.ones(size))))
    except BlockFailure as failure:
        raise InputError(str(failure.for_owner())) from None
    return host.infos


async def _try_coordinator(link: Link, name: str) -> str:
    with contextlib.suppress(TimeoutError):
        answer = await asyncio.wait_for(knock(link, name), _KNOCK_SECONDS)
        if isinstance(answer, str):
            raise Refused(f"The coordinator would refuse agent {name!r}: {answer}.")
        older = " It has a coblock before 0.3.0." * (answer < m.REVISION)
        return f"The coordinator {link.describe()} is up, and accepts this agent.{older}"
    return f"No coordinator answers {link.describe()} at present, so that was not checked."
