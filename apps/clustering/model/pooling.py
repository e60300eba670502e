"""The coordinator's side of the holders' questions."""

import math

from msgspec import Struct, ValidationError, convert, to_builtins
from msgspec.structs import replace

from coblock import InputError, Status
from coblock.apps.clustering.model.holder import Frame
from coblock.apps.clustering.profiles import Axis, shared_axis
from coblock.extend import Floats, Halt, Run, counted

# The search runs on about this many meters, and more for many clusters; the polish on all.
_SAMPLE, _SAMPLE_A_CLUSTER = 5000, 300


class _Description(Struct):
    axis: Axis
    raw: bool


async def open_frame(run: Run, clusters: int) -> Frame:
    """The shared axis, centred on the pooled mean, in units of the meters' distance from it."""
    try:
        holders = convert(await run.call("describe", {}), list[_Description])
    except ValidationError as error:
        raise Halt(Status.AGENT_FAILED, f"A holder described itself wrongly: {error}.") from None
    raw, meters = holders[0].raw, int((await run.total("count", {}))[0])
    if any(holder.raw != raw for holder in holders):
        raise InputError("Some holders were exported with --raw, and some without.")
    if meters < clusters:
        which = "with readings" if raw else "with readings other than zero"
        asked = f"{counted(clusters, 'cluster')} of {counted(meters, 'meter')}"
        raise InputError(f"Cannot make {asked} {which}.")
    axis = shared_axis({name: h.axis for name, h in zip(run.blocks, holders, strict=True)}, raw)
    frame = Frame(axis, meters, 1.0, [0.0] * axis.width)
    moments = await pooled(run, "moments", frame) / meters
    unit = math.sqrt(moments[-1]) or 1.0
    frame = replace(frame, unit=unit, centre=moments[:-1].tolist())
    deviation = math.sqrt(max((await pooled(run, "moments", frame))[-1] / meters, 1e-14))
    sample = max(_SAMPLE, _SAMPLE_A_CLUSTER * clusters)
    return replace(frame, unit=unit * deviation, sample=sample if meters > 1.5 * sample else 0)


async def pooled(run: Run, topic: str, frame: Frame, **arrays: Floats) -> Floats:
    """The holders' sums added up: `width + 1` numbers, for each centroid if there are any."""
    leading = arrays["centroids"].shape[:2] if arrays else ()
    shape = (*leading, frame.axis.width + 1)
    total = await run.total(topic, {"frame": to_builtins(frame), **arrays})
    if total.size != math.prod(shape):
        raise Halt(Status.AGENT_FAILED, "The holders answered with the wrong shape.")
    return total.reshape(shape)
