"""The tutorial, step by step: its files are written, its code is run, and its output compared."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from commands import free_address

PAGE = Path(__file__).parent.parent / "docs" / "tutorial.md"
NUMBER = r"-?\d+\.?\d*(?:e-\d+)?"
VARYING = r"after \d+ rounds, in [\d.]+ s|Gap +[\d.e-]+"


def words_and_numbers(output):
    steady = re.sub(VARYING, "", output)
    words = re.sub(NUMBER, " ", steady).replace("[", " [ ").replace("]", " ] ").split()
    return words, [float(number) for number in re.findall(NUMBER, steady)]


def shell(script):
    lines = [line + " >&2 &" * ("--connect" in line) for line in script.splitlines()]
    script = re.sub(r"tcp://\S+", free_address(), "\n".join([*lines, "wait"]))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ran = subprocess.run(
        ["sh", "-ec", script], env=os.environ | path, capture_output=True, text=True, timeout=150
    )
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed, compared = {}, "", 0
    for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(), re.S):
        if language == "text":
            (words, numbers), shown = words_and_numbers(printed), words_and_numbers(text)
            assert words == shown[0] and numbers == pytest.approx(shown[1], rel=1e-5, abs=0.011)
            compared += 1
        elif file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text)
        elif language == "sh":
            printed = shell(text)
        else:
            exec(text, names)
            printed = capsys.readouterr().out
    assert compared == 7
