"""The `Result` that users get: what the coordinator found, and a way to draw it."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import singledispatch
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, ClassVar

from coblock.coordinator.result import RunResult
from coblock.coordinator.status import Status
from coblock.protocols.errors import listing, missing_extra
from coblock.report.common import plain_pictures, run_pictures
from coblock.report.drawing import Picture, to_figure
from coblock.report.opening import Opening, notebook_view

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Applications written for 0.1 override the hooks, and call them, by these names.
_FORMER_NAMES = {
    "application_name": "_application",
    "answer_sentence": "_answer",
    "summary_lines": "_summary",
    "json_fields": "_json_fields",
    "output_tables": "_tables",
    "own_pictures": "_pictures",
    "is_good_news": "_reassures",
    "verdict_sentence": "_verdict",
    "report_opening": "_opening",
}


def _alias_hooks(kind: type) -> None:
    """Make each hook that the class defines under one name answer to the other too."""
    own = dict(vars(kind))
    for names in _FORMER_NAMES.items():
        for given, other in (names, names[::-1]):
            if given in own and other not in own:
                setattr(kind, other, own[given])


@dataclass(kw_only=True, repr=False, eq=False)
class Result(RunResult):
    """What a solve returns. Applications extend it with their own fields.

    `status` and `message` tell how the run ended, and what to do next; `inaccurate` is true if it
    is optimal, but precision ran out short of the tolerance. `objective` is the total cost, or None
    unless every block revealed its own, and `gap` is the error of that cost.

    By coupling, `prices` has the change in the optimal cost per unit of c, `values` what each block
    puts in, and `shortfall` what each row lacks if the problem is infeasible. By block, `solutions`
    has its variables and `duals` the dual values of its constraints, if this program started its
    agent.

    `run_id` names the solve, as in its agents' results, and `time` is when it ended, in UTC.
    `method`, `rounds`, `seconds` and `agent_seconds` tell the effort, `history` has a line for each
    round, and `details` what the method adds.

    `label` is the option of that name. By agent, `reply_seconds` is how long it kept the rounds
    waiting, and `left_out` why the run went on without it.
    """

    application_name: ClassVar[str] = ""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _alias_hooks(cls)

    def plot(self) -> "Figure":
        """The report's pictures as a matplotlib figure."""
        if not find_spec("matplotlib"):
            raise missing_extra("plot()", "plot")
        return to_figure(all_pictures(self))

    def _repr_html_(self) -> str:
        """For a notebook: the answer and the summary. `plot()` adds the pictures."""
        opening = self.report_opening()
        return notebook_view(replace(opening, facts=opening.facts + self.run_lines()))

    def run_lines(self) -> list[tuple[str, str]]:
        """When it ran, for a page or a notebook, which is read later."""
        when = datetime.fromisoformat(self.time).strftime("%Y-%m-%d %H:%M:%S UTC")
        return [("Run", f"{when}, id {self.run_id}")]

    def report_opening(self) -> Opening:
        """The answer first, and under it what the solver says."""
        solved = self.status == Status.OPTIMAL
        headline, explanation = self.verdict_sentence(), self.message
        if solved and (answer := self.answer_sentence()):
            headline, explanation = answer, f"{headline} {explanation}"
        if self.application_name:
            headline = f"{self.application_name}: {headline[0].lower()}{headline[1:]}"
        if self.left_out:
            absences = (f"{name!r} ({why})" for name, why in self.left_out.items())
            headline += f" Left out: {listing(absences)}."
        facts = [("Run", self.label)] * bool(self.label) + self.summary_lines()
        good = solved and self.is_good_news() and not self.left_out
        return Opening(headline, explanation, good, facts)

    def verdict_sentence(self) -> str:
        """A method whose problem is not convex says so, by `local_optimum` in its details."""
        sentence = super().verdict_sentence()
        if self.details.get("local_optimum"):
            return sentence.replace("the optimal solution", "a local optimum")
        return sentence

    def answer_sentence(self) -> str:
        """What an optimal run found, as a sentence in the application's own terms."""
        return "" if self.objective is None else f"The least total cost is {self.objective:z,.7g}."

    def is_good_news(self) -> bool:
        """False if the verdict is bad news, whatever the status."""
        return True

    def own_pictures(self) -> list[Picture]:
        """The application's own, beside those of every run."""
        return pictures_of(self)


_alias_hooks(RunResult)
_alias_hooks(Result)


@singledispatch
def pictures_of(result: Result) -> list[Picture]:
    """The pictures of `result`. An application's `pictures.py` registers its own for its kind."""
    return plain_pictures(result)


def all_pictures(result: Result) -> list[Picture]:
    return result.own_pictures() + run_pictures(result)
