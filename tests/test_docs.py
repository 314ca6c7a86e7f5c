"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from launch import ROOT, command, python

import vi_heston
from vi_heston.analysis.theorems.catalogue import THEOREMS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (\S+) -->\n)?```(\w+)\n(?:# (\S+\.toml)\n)?(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(console|python)", p.read_text())], ids=lambda p: p.stem
)
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    environment, program = (
        {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"},
        "",
    )
    for marked, language, named, text in BLOCK.findall(page.read_text()):
        if marked or named:
            (tmp_path / (marked or named)).write_text(text)
        elif language == "console":
            done = subprocess.run(
                ["bash", "-ec", text],
                cwd=tmp_path,
                env=environment,
                capture_output=True,
                stdin=subprocess.DEVNULL,
                timeout=600,
            )
            assert done.returncode == 0, (text, done.stderr)
        elif language == "python":
            program += text
    done = python("-c", program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python-api.md").read_text()
    assert [name for name in vi_heston.__all__ if not re.search(rf"`{name}\b", page)] == []


def test_every_check_stands_beside_its_theorem_and_its_file():
    rows = (ROOT / "docs" / "thesis.md").read_text().splitlines()
    for theorem in THEOREMS:
        (row,) = [row for row in rows if f"`{theorem.name}`" in "".join(row.split("|")[3:4])]
        assert f"`{theorem.measure.__module__.rpartition('.')[2]}.py`" in row


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_output_that_is_shown_is_the_commands(page):
    shown = (ROOT / page).read_text().split("```text\n")[1].splitlines()
    printed = command("price", "feller-violated").stdout.splitlines()
    assert [line.split()[:2] for line in shown[:5]] == [line.split()[:2] for line in printed[:5]]
    assert shown[1].split() == printed[1].split()
    for ours, theirs in zip(shown[2:5], printed[2:5], strict=True):
        assert float(ours.split()[2]) == pytest.approx(float(theirs.split()[2]), abs=1e-5)
