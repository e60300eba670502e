"""What a terminal, a page and a notebook all show first."""

import html
from dataclasses import dataclass

from coblock.report.drawing import GREEN, RED
from coblock.text import printable


@dataclass(frozen=True)
class Opening:
    """The top of a report.

    `headline` gives the answer, `explanation` how the solver ended, and `facts` the labelled lines
    under them. It is `reassuring` if the run is optimal and its answer good news.
    """

    headline: str
    explanation: str
    reassuring: bool
    facts: list[tuple[str, str]]  # a label that starts with "!" is a warning


def notebook_view(opening: Opening) -> str:
    """Its styles are inline, so that they neither leak into the notebook nor fight its theme."""
    rows = ""
    for name, fact in opening.facts:
        colour = f"; color: {RED}" * name.startswith("!")
        cell = f'<td style="text-align: left{colour}">'
        rows += f"<tr>{cell}{escaped(name.removeprefix('!'))}</td>{cell}{escaped(fact)}</td></tr>"
    bar = f"border-left: 4px solid {GREEN if opening.reassuring else RED}; padding-left: .8em"
    return (  # the classes keep MathJax from reading two dollar signs as a formula
        f'<div class="tex2jax_ignore mathjax_ignore" style="{bar}">'
        f"<b>{escaped(opening.headline)}</b><br>{escaped(opening.explanation)}"
        f"<table>{rows}</table></div>"
    )


def escaped(text: str) -> str:
    return html.escape(printable(text))
