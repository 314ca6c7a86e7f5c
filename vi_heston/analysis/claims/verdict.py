"""Judges a claim by the error bars at many points, and by finer solves at those that seem to break it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.claims.claim import Claim, Violation
from vi_heston.analysis.claims.samples import Sample, Samples
from vi_heston.analysis.theorems.check import SAFETY_FACTOR, Check, Status
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.arrays import Array
from vi_heston.engines.run import Run
from vi_heston.parallel import map_over_ranks

# At a suspect point the tolerance is tightened by these factors, one after the other, until the verdict is clear.
_REFINEMENTS = (10, 100)
_MOST_SUSPECTS = 3
# A violation above this share of the margin's usual size is suspect even inside its bar.
_NEGLIGIBLE = 1e-3
# A refined point speaks for others at its time whose log spot and log variance are this close.
_NEIGHBOURHOOD = {"spot": 0.03, "variance": 0.3}


class Points(NamedTuple):
    """Holds the coordinates of the points at which a claim could be evaluated, and its violation there."""

    places: dict[str, Array]
    regions: Array
    violation: Violation
    skipped: int

    def where(self, index: int) -> dict[str, float]:
        return {name: float(values[index]) for name, values in self.places.items()}

    def near(self, index: int) -> Array:
        """Mark the points that lie close to one of them."""
        is_near = (self.places["time"] == self.places["time"][index]) & (self.regions == self.regions[index])
        for name, width in _NEIGHBOURHOOD.items():
            if (values := self.places.get(name)) is not None:
                is_near &= np.abs(values - values[index]) <= width * values[index]
        return is_near


def _evaluate(claim: Claim, samples: Iterable[Sample]) -> Points:
    names: list[str] = []
    tables = []
    for exact, measured, region in samples:
        names = [name for name in ("time", "spot", "variance") if name in exact]
        tables.append(
            np.broadcast_arrays(*(exact[name] for name in names), region, *claim.violation(exact, measured))
        )
    *places, regions, value, error, rounding = np.hstack(tables) if tables else np.empty((4, 0))
    is_known = ~np.isnan(value) & np.isfinite(error)
    return Points(
        {name: values[is_known] for name, values in zip(names, places, strict=True)},
        regions[is_known].astype(int),
        Violation(value[is_known], error[is_known], rounding[is_known]),
        int((~is_known).sum()),
    )


def _negligible(violation: Violation) -> float:
    """Return the violation below which one that is inside its bar needs no closer look.

    If the sides agree within their bars everywhere, the claim is an identity, and no violation does.
    """
    sizes = np.abs(violation.value)
    if (sizes <= violation.error).all():
        return np.inf
    return _NEGLIGIBLE * float(np.quantile(np.where(np.isfinite(sizes), sizes, 0), 0.95))


def _is_refuted(claim: Claim, violation: Violation) -> Array:
    """Mark the points that clearly break the claim. Exact equality breaks a strict one."""
    value, error, rounding = violation
    is_equal = (np.abs(value) <= rounding) & (error <= rounding)
    return (value > SAFETY_FACTOR * error) | (is_equal & claim.is_strict)


def _is_clear(claim: Claim, violation: Violation, negligible: float) -> Array:
    """Mark the points that bear the claim out. A strict one needs a margin beyond its error."""
    value, error, rounding = violation
    return value < -error if claim.is_strict else value <= np.minimum(error, np.maximum(negligible, rounding))


def _worst(claim: Claim, violation: Violation, among: Array) -> int:
    """Return the largest violation that refutes the claim, or else the largest beside its error."""
    value, error, _ = violation
    is_refuted = _is_refuted(claim, violation) & among
    with np.errstate(over="ignore"):
        ratios = np.maximum(value / np.maximum(error, 1e-300), -1e308)
    return int(
        np.argmax(
            np.where(is_refuted, value, -np.inf) if is_refuted.any() else np.where(among, ratios, -np.inf)
        )
    )


def _refined(
    claim: Claim, samples: Samples, points: Points, index: int, negligible: float
) -> tuple[Status, Violation | None]:
    """Return the verdict at one point from ever finer solves, with the last violation that could be measured."""
    found = None
    for factor in _REFINEMENTS:
        violation = _evaluate(
            claim, [samples.refined(claim.names, points.where(index), int(points.regions[index]), factor)]
        ).violation
        if len(violation.value):
            found = violation
            if _is_refuted(claim, violation)[0]:
                return "fails", found
            if _is_clear(claim, violation, negligible)[0]:
                return "holds", found
    return "inconclusive", found


def _report(
    claim: Claim, points: Points, status: Status, index: int, refined: Violation | None = None
) -> Check:
    """Return the check that names one point. It has the refined violation there, if there is one."""
    value, error = (
        (float(own[0]) for own in refined[:2])
        if refined
        else (float(own[index]) for own in points.violation[:2])
    )
    where = points.where(index)
    place = ", ".join(f"{name} {number:.{9 if name == 'time' else 6}g}" for name, number in where.items())
    place += f", region {points.regions[index] + 1}" * bool(points.regions.any()) + ", refined there" * bool(
        refined
    )
    left_out = f" ({points.skipped:,} more have no value)" if points.skipped else ""
    count = f"{len(points.violation.value):,} points up to time {points.places['time'].max():.9g}{left_out}"
    threshold = -error if claim.is_strict else error
    measured = value + 0.0 if np.isfinite(value) else None
    return Check(
        claim.text,
        status,
        measured,
        threshold + 0.0,
        claim.text,
        f"{place}; the worst of {count}",
        where=where,
    )


def check_claim(claim: Claim, samples: Samples) -> Check:
    """Return the verdict on a claim.

    It holds if it does at every point, within the error there. The worst of the other points is solved for again on
    finer grids. If its violation is then over three times its error, the claim fails; if it goes away, the next worst
    is tried. What remains undecided is inconclusive.
    """
    points = _evaluate(claim, samples.of(claim.names))
    violation = points.violation
    if not len(violation.value):
        detail = "there is no point at which both sides have a value and an error bar"
        return Check(claim.text, "inconclusive", None, None, claim.text, detail)
    negligible = _negligible(violation)
    is_suspect = ~_is_clear(claim, violation, negligible)
    if not is_suspect.any():
        return _report(claim, points, "holds", _worst(claim, violation, ~is_suspect))
    undecided = cleared = None
    for _ in range(_MOST_SUSPECTS):
        index = _worst(claim, violation, is_suspect)
        status, refined = _refined(claim, samples, points, index, negligible)
        report = _report(claim, points, status, index, refined)
        if status == "fails":
            return report
        undecided, cleared = (
            (undecided or report, cleared) if status == "inconclusive" else (undecided, cleared or report)
        )
        is_suspect &= ~points.near(index)
        if not is_suspect.any() or (undecided and not (_is_refuted(claim, violation) & is_suspect).any()):
            break
    # The worst suspects are cleared. That speaks for the rest only if they lie within their bars.
    is_left = is_suspect & (claim.is_strict | (violation.value > violation.error))
    if is_left.any() and not undecided:
        undecided = _report(claim, points, "inconclusive", _worst(claim, violation, is_left))
    verdict = undecided or cleared
    assert verdict is not None
    return verdict


def check_claims(claims: Sequence[Claim], evidence: Evidence, run: Run) -> list[Check]:
    """Check each claim on one rank."""
    samples = Samples(evidence)

    def work(own: Sequence[Claim]) -> Iterable[Check]:
        for done, claim in enumerate(own):
            run.progress("claims", done, len(own))
            yield check_claim(claim, samples)

    return map_over_ranks(run.comm, work, claims)
