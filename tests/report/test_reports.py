"""Reports, as a browser sees them."""

import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import coblock
from commands import invoke

HOSTILE = "<img src=x onerror=document.title='owned'> $a^$"


def arguments(kind, folder):
    rng = np.random.default_rng(0)
    for name in "ab":
        np.savetxt(
            folder / f"{name}.csv", rng.random((30, 3)), delimiter=",", header="x,y,z", comments=""
        )
    (folder / "stations.csv").write_text(f"station\n{HOSTILE}\nplain\n")
    (folder / "points.csv").write_text(f"point,capacity,cost\n{HOSTILE},1,0.1\n")
    tables = [folder / "a.csv", folder / "b.csv"]
    return {
        "scopf": ["scopf", "case57_ieee"],
        "infeasible": ["scopf", "case14_ieee"],
        "offload": ["offload", folder / "stations.csv", folder / "points.csv"],
        "estimate": ["estimate", "case14_ieee", "--simulate", "--bad", 1, "--robust"],
        "cluster": ["cluster", *tables, "--clusters", 2, "--raw"],
        "air": ["air", *tables, "--target", "y"],
    }[kind]


def report(kind, folder):
    invoke(*arguments(kind, folder), "--report", folder / "report.html")
    return (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("kind", "titles"),
    [
        ("scopf", ["Bounds", "Dispatch against", "Most loaded", "Nodal prices", "Binding outages"]),
        ("infeasible", ["Overloads that remain"]),
        ("offload", ["Traffic", "Capacity use"]),
        ("estimate", ["Voltage magnitudes", "Suspect meters"]),
        ("cluster", ["Centroids"]),
        ("air", ["Predicted against measured"]),
    ],
)
def test_a_report_has_its_pictures_and_loads_nothing(kind, titles, tmp_path):
    page = report(kind, tmp_path)
    verdict = "problem infeasible" if kind == "infeasible" else "optimal solution"
    assert re.search(f"<h1>[^<]*Found the {verdict}", page)
    for title in ("Convergence", "Time per agent", *titles):
        assert re.search(f"<h2>{title}[^<]*</h2><svg", page)
    assert "http:" not in page and "https:" not in page and "<script" not in page


def test_in_chromium_a_users_name_stays_text(tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    report("offload", tmp_path)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        chromium,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
    ]
    url = (tmp_path / "report.html").as_uri()
    dom = subprocess.run([*command, url], capture_output=True, text=True, timeout=120).stdout
    assert "<title>coblock: optimal</title>" in dom
    assert html.escape(HOSTILE, quote=False) in dom and "<img" not in dom
    assert dom.count("<svg") == 4


def test_plot_shows_a_shortfall():
    block = coblock.ProxBlock(lambda v, rho: np.clip(v, 0, 1), {HOSTILE: 2})
    figure = coblock.solve({"a": block}, {HOSTILE: coblock.Equals([1, 3])}).plot()
    figure.canvas.draw()
    assert figure.axes[-1].get_title("left").startswith("Shortfall")
    assert figure.axes[-1].patches[0].get_width() == pytest.approx(2)
