from functools import partial

from coblock.cli.solving import Shared, solving


@solving()
def share(shared: Shared, wishes: list[float], total: float = 0.0):
    """Share a total among parties."""
    import coblock
    from coblock.extend import export
    from sharing import party

    parties = {f"party-{i}": {"wish": wish} for i, wish in enumerate(wishes)}
    couplings = {"total": coblock.Equals([total])}
    if shared.export:
        return export(shared.export, "sharing", parties, couplings, **shared.options)
    blocks = {name: partial(party.blocks, data) for name, data in parties.items()}
    return party.result(coblock.solve(blocks, couplings, **shared.options), {})
