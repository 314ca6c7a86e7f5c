"""No-arbitrage properties of `surface.fields`. Reported prices are moved onto these bounds, and cannot break them.

Each function gives violations over what the discretization allows, for a plain call or put.
"""

from types import SimpleNamespace

import numpy as np

from vi_heston.analysis.theorems import inequality, shape
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.problem.bounds import price_bounds, price_size


def below_payoff(result):
    """At every node, time and grid. The penalty allows epsilon times the cost of waiting, r K - q S for a put."""
    problem, ratios = result.problem, []
    model, option = problem.model, problem.option
    cost = abs(model.rate) + abs(model.dividend)
    # The iterations stop within a hundredth of `tol`.
    allowed = result.stats["penalty"] * cost + problem.engine.tolerance / 100
    for field in result.surface.fields:
        payoff = option.payoff_at(0.0, field.spots, 0.0)
        ratios.append(((payoff - field.values) / price_size(problem, field.spots))[..., payoff > 0].max())
    return max(ratios) / allowed


def beyond_bounds_and_shape(result):
    """Around the requested points, over each quantity's change between the grids."""
    problem, evidence = result.problem, Evidence(result.problem, SimpleNamespace(result=result))

    def outside_bounds(raw):
        field, values = raw.fine, raw.values(raw.fine)
        lowest, highest = price_bounds(problem, field.times[raw.frame], field.spots, 0.0)
        return np.maximum(lowest - values, values - highest), raw.value_error

    findings = {
        "no-arbitrage bounds": inequality.over_raw(evidence, outside_bounds),
        "0 <= u <= Phi": inequality.bounds(evidence),
        "delta": shape.monotone_in_spot(evidence),
        "gamma": shape.convex(evidence),
        "vega": shape.monotone_in_variance(evidence),
    }
    return {name: finding.measured / finding.threshold for name, finding in findings.items()}
