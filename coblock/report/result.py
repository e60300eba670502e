"""The `Result` that users get: what the coordinator found, and a way to draw it."""

from dataclasses import dataclass
from functools import singledispatch
from importlib.util import find_spec
from typing import TYPE_CHECKING

from coblock.coordinator.result import RunResult
from coblock.protocols.errors import missing_extra
from coblock.report.common import price_pictures, run_pictures
from coblock.report.drawing import Picture, to_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(kw_only=True, repr=False, eq=False)
class Result(RunResult):
    """What a solve returns. Applications extend it with their own fields."""

    def plot(self) -> "Figure":
        """The report's pictures as a matplotlib figure."""
        if not find_spec("matplotlib"):
            raise missing_extra("plot()", "plot")
        return to_figure(all_pictures(self))

    def _explanation(self) -> str:
        """What stands under the verdict."""
        return self.message

    def _reassures(self) -> bool:
        """False if the verdict is bad news, whatever the status."""
        return True

    def _pictures(self) -> list[Picture]:
        """The application's own, beside those of every run."""
        return own_pictures(self)


@singledispatch
def own_pictures(result: Result) -> list[Picture]:
    """An application's `pictures.py` registers its own here, so its result need not import it."""
    return price_pictures(result)


def all_pictures(result: Result) -> list[Picture]:
    return run_pictures(result) + result._pictures()
