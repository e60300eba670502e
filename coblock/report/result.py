"""The `Result` that users get: what the coordinator found, and a way to draw it."""

from dataclasses import dataclass
from functools import singledispatch
from importlib.util import find_spec
from typing import TYPE_CHECKING, ClassVar

from coblock.coordinator.result import RunResult
from coblock.coordinator.status import Status
from coblock.protocols.errors import missing_extra
from coblock.report.common import plain_pictures, run_pictures
from coblock.report.drawing import Picture, to_figure
from coblock.report.opening import Opening, notebook_view

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(kw_only=True, repr=False, eq=False)
class Result(RunResult):
    """What a solve returns. Applications extend it with their own fields."""

    _application: ClassVar[str] = ""

    def plot(self) -> "Figure":
        """The report's pictures as a matplotlib figure."""
        if not find_spec("matplotlib"):
            raise missing_extra("plot()", "plot")
        return to_figure(all_pictures(self))

    def _repr_html_(self) -> str:
        """For a notebook: the answer and the summary. `plot()` adds the pictures."""
        return notebook_view(self._opening())

    def _opening(self) -> Opening:
        """The answer first, and under it what the solver says."""
        solved = self.status == Status.OPTIMAL
        headline, explanation = self._verdict(), self.message
        if solved and (answer := self._answer()):
            headline, explanation = answer, f"{headline} {explanation}"
        if self._application:
            headline = f"{self._application}: {headline[0].lower()}{headline[1:]}"
        return Opening(headline, explanation, solved and self._reassures(), self._summary())

    def _answer(self) -> str:
        """What an optimal run found, as a sentence in the application's own terms."""
        return "" if self.objective is None else f"The least total cost is {self.objective:z,.7g}."

    def _reassures(self) -> bool:
        """False if the verdict is bad news, whatever the status."""
        return True

    def _pictures(self) -> list[Picture]:
        """The application's own, beside those of every run."""
        return own_pictures(self)


@singledispatch
def own_pictures(result: Result) -> list[Picture]:
    """An application's `pictures.py` registers its own here, so its result need not import it."""
    return plain_pictures(result)


def all_pictures(result: Result) -> list[Picture]:
    return result._pictures() + run_pictures(result)
