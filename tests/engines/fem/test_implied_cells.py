"""`engine.steps` without `engine.cells` says which cells it picks."""

import subprocess

from launch import python_line

import vi_heston


def test_the_result_names_the_cells_that_steps_picked():
    problem = vi_heston.load("european", {"engine.steps": 12})
    result = vi_heston.solve(problem)
    assert result.stats["cells"] == [36, 12]
    (warning,) = result.warnings
    assert "picks 36 x 12 cells" in warning
    assert "Set engine.cells" in warning
    assert vi_heston.solve(problem.replace({"engine.cells": [36, 12]})).warnings == ()


def test_a_long_solve_says_so_before_it_starts(tmp_path):
    line = python_line("-m", "vi_heston", "price", "european", "--set", "engine.steps=1000")
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        first = process.stderr.readline()
        process.kill()
    assert first.startswith("note: engine.steps = 1000 without engine.cells picks 3000 x 1000 cells")
