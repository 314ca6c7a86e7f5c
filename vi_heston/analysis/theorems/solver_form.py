"""The matrices that the solver steps with, against the generator."""

import numpy as np

from vi_heston.analysis.theorems.check import Finding, within_error
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.analysis.theorems.generator import generator_terms, product, spot_hats, variance_hats
from vi_heston.analysis.theorems.small_grid import operator_matrices
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.problem import Model

# The identity is exact on any mesh. On this one the steepest weight allowed is still integrated to rounding.
_CELLS = (32, 24)
# Of a row's size, and ten times the most that was measured. Rounding grows as 1 / beta, which the exponent
# beta - 1 has to hold, and as 1 / reach, since the cells' widths are differences of spots near 1.
_ROUNDING, _ROUNDING_TIMES_BETA, _ROUNDING_TIMES_REACH = 1e-9, 5e-12, 3e-14

# One compiled form serves every model, but sigma, rho or gamma = 0 would hide some of its terms. Here each
# term is of order 1, and no two cancel.
_EVERY_TERM = Model.model_validate(
    {
        "rate": [[0.5, 0.9], [2.0, 0.7]],
        "dividend": 0.2,
        "kappa": 1.3,
        "theta": 0.6,
        "sigma": 0.8,
        "rho": -0.55,
    }
    | {"jumps": {"intensity": 1.1, "mean": -0.3, "std": 0.2}}
)
_EVERY_TERM_WEIGHT, _EVERY_TERM_REACTION = {"beta": 0.7, "gamma": 1.7, "mu": 2.3}, 0.9


def _mismatch(model: Model, weight: Weight, reach: float, top: float, reaction: float = 0.0) -> float:
    """The largest gap in an entry of the mass, pricing or transport matrix, over the size of its row's terms.

    The mesh spans |x| <= `reach` and 0 <= y <= `top`.
    """
    spots, variances = np.exp(np.linspace(-reach, reach, _CELLS[0] + 1)), np.linspace(0, top, _CELLS[1] + 1)
    spot, y = spot_hats(spots, weight.gamma), variance_hats(variances, weight.beta, weight.mu)
    carry = float(model.carry(0, 1)) - (model.active_jumps.compensator if model.active_jumps else 0.0)
    mass, growth = product(y.value(0), spot.value(0)), product(y.value(0) + y.value(1), spot.value(0))
    expected = [[mass], [*generator_terms(model, carry, spot, y), reaction * growth]]
    if model.has_curves:
        expected.append([-product(y.value(0), spot.slope(1))])
    assembled = operator_matrices(model, weight, spots, variances, reaction)
    # The rows on the lowest and the highest spot hold the edge's values, and no equation.
    rows = np.arange(mass.shape[0]).reshape(len(variances), -1)[:, 1:-1].ravel()
    lumped_mass, gaps = mass.sum(axis=1)[rows, None], []
    for matrix, terms in zip(assembled, expected, strict=True):
        gap = matrix[rows].toarray() * lumped_mass - sum(terms[1:], terms[0])[rows].toarray()
        gaps.append(np.abs(gap).max(axis=1) / sum(abs(term[rows]).sum(axis=1) for term in terms))
    return float(np.nan_to_num(np.max(gaps), nan=1.0, posinf=1.0))


def every_term() -> Finding:
    """The part of the check that needs no solve."""
    weight = Weight(**_EVERY_TERM_WEIGHT)
    mismatch = _mismatch(_EVERY_TERM, weight, 1.0, 2.0, _EVERY_TERM_REACTION)
    return within_error(mismatch, _ROUNDING, "the worst entry, for a model in which no term is 0")


def solver_form(evidence: Evidence) -> Finding:
    """The solver's matrices are those of (u, v)_H and -(L u, v)_H, entry by entry."""
    if (general := every_term()).status != "holds" or not evidence.problem.is_heston:
        return general
    problem, field = evidence.problem, evidence.surface.fields[0]
    weight = Weight(**evidence.result.stats["weight"])
    own = _mismatch(problem.heston, weight, evidence.reach, field.variances[-1])
    rounding = _ROUNDING + _ROUNDING_TIMES_BETA / weight.beta + _ROUNDING_TIMES_REACH / evidence.reach
    return within_error(
        [own, general.measured or 0.0],
        [rounding, _ROUNDING],
        "the worst entry, for this model and weight, and for some in which no term is 0",
    )
