"""The programs in docs/examples show what they say, on one rank and on two."""

import re

import pytest
from launch import ROOT, python

EXAMPLES = ROOT / "docs" / "examples"
pytestmark = pytest.mark.parametrize("ranks", [1, 2])


def printed(name, ranks):
    done = python(EXAMPLES / name, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def numbers(text, start):
    return [float(word) for word in re.search(rf"{start}(.*)", text)[1].split()]


def test_the_ball(ranks):
    text = printed("ball.py", ranks)
    # The solution is in H^s for s < 5/2 only, which caps the orders at degree 2.
    assert numbers(text, "degree 1, observed orders in h") == pytest.approx([2, 1, 1], abs=0.2)
    assert numbers(text, "degree 2, observed orders in h") == pytest.approx([2.5, 1.5, 1], abs=0.2)
    assert numbers(text, "degree 2, uniform, 16641 unknowns")[0] < 1e-4
    assert numbers(text, "degree 1, gain at equal unknowns")[2] > 2
    assert min(numbers(text, "degree 2, gain at equal unknowns")) > 2


def test_the_black_scholes_put(ranks):
    """Against a binomial tree of 20,000 steps."""
    price, boundary = map(float, re.findall(r"\d+\.\d+", printed("black_scholes_put.py", ranks)))
    assert (price, boundary) == (pytest.approx(6.0903, abs=4e-4), pytest.approx(80.9, abs=0.2))
    assert len((EXAMPLES / "black_scholes_put.py").read_text().splitlines()) < 50


def test_the_thesis_problem_agrees_with_price(ranks):
    here, by_solve = zip(
        *re.findall(r"([\d.]+) here, ([\d.]+) by", printed("heston_put.py", ranks)), strict=True
    )
    assert (len(here), list(map(float, here))) == (10, pytest.approx(list(map(float, by_solve)), abs=1e-3))
    assert len((EXAMPLES / "heston_put.py").read_text().splitlines()) < 80
