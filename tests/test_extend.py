"""Another package adds an application without editing coblock."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

import coblock
from coblock import extend
from coblock.cli.output import deliver
from coblock.report.result import all_pictures
from commands import refused

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharing")
    source = shutil.copytree(ROOT / "tests" / "samples" / "sharing", folder / "source")
    flags = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target"
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, folder / "site", source])
    return folder / "site"


def test_an_installed_package_brings_its_command_and_its_party_files(installed, site, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", f"{installed}{os.pathsep}{os.environ.get('PYTHONPATH', '')}")
    command = "share", 1, 2, "--total", 7
    direct = site.start(*command, "--json")
    assert direct.json()["extra"] == pytest.approx(2, rel=1e-5)
    assert "'broken' (sharing.missing:command) cannot be loaded" in direct.errors()
    site.start(*command, "--export", "shared").ends()
    assert site.start("run", "shared/run.toml", "--json").json()["extra"] == pytest.approx(2, 1e-5)
    assert site.start("init", "market").ends().errors() == ""
    assert (site.folder / "market" / "plant.py").exists()


def test_a_file_can_name_only_what_is_installed_and_loads(installed, site, monkeypatch):
    text = site.run_file.read_text()
    site.run_file.write_text(f'application = "os"\n{text}')
    assert "no application 'os': is its package installed?" in refused("run", site.run_file)
    monkeypatch.syspath_prepend(installed)
    site.run_file.write_text(f'application = "unloadable"\n{text}')
    assert "'unloadable' cannot be loaded: ModuleNotFoundError" in refused("run", site.run_file)


def test_a_result_with_the_hooks_of_the_first_releases_still_works(tmp_path, capsys):
    @dataclass(kw_only=True, repr=False, eq=False)
    class Early(coblock.Result):
        _application = "Early"

        def _answer(self):
            return f"All is well. {super()._answer()}"

        def _summary(self):
            return [*super()._summary(), ("Own", "line")]

        def _json_fields(self):
            return super()._json_fields() | {"own": 1}

        def _tables(self):
            return super()._tables() | {"own": {"column": [1]}}

        def _pictures(self):
            return [extend.Picture("Own picture", print), *super()._pictures()]

    result = Early(status=coblock.Status.OPTIMAL, message="", objective=3.0)
    deliver(result, False, tmp_path, None)
    shown = " ".join(capsys.readouterr().out.split())
    assert shown.startswith("Early: all is well. The least total cost is 3.")
    assert "Objective 3 Own line" in shown
    assert result.to_json()["own"] == 1 and "prices" in result.to_json()
    assert (tmp_path / "own.csv").read_text("utf-8-sig").split() == ["column", "1"]
    assert all_pictures(result)[0].title == "Own picture"


def test_the_manual_lists_every_name():
    page = (ROOT / "docs" / "extending.md").read_text()
    assert [name for name in extend.__all__ if f"`{name}`" not in page] == []
