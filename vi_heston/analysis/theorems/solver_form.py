"""This module checks the matrices that both of the solver's backends step with against the generator."""

from typing import Any

import numpy as np

from vi_heston.analysis.theorems.check import Finding, within_error
from vi_heston.analysis.theorems.evidence import Evidence
from vi_heston.analysis.theorems.generator import generator_terms, product, spot_hats, variance_hats
from vi_heston.analysis.theorems.solver_matrices import Matrix, solver_matrices
from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.problem import Model

# The identity is exact on any mesh. On this one the steepest weight allowed is still integrated to rounding.
_CELLS = (32, 24)
# The three allowances for rounding are fractions of a row's size, and ten times the most that was measured.
_ROUNDING = 1e-9
# Rounding grows as 1 / beta, because the exponent beta - 1 has to hold beta.
_ROUNDING_TIMES_BETA = 5e-12
# Rounding grows as 1 / reach, because the cells' widths are differences of spots near 1.
_ROUNDING_TIMES_REACH = 3e-14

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
_EVERY_TERM_WEIGHT = Weight(beta=0.7, gamma=1.7, mu=2.3)
_EVERY_TERM_REACTION = 0.9
# This model's coefficients depend on the spot and are not polynomials, so the backends are compared with each other.
_WITH_LEVERAGE: dict[str, Any] = {
    "leverage": "spot**-0.4",
    "variance_process": {"drift": "1 - variance**2", "diffusion": "variance"},
}


def _lines(reach: float, top: float) -> tuple[Array, Array]:
    return np.exp(np.linspace(-reach, reach, _CELLS[0] + 1)), np.linspace(0, top, _CELLS[1] + 1)


def _inner_rows() -> Array:
    """Return the rows that hold an equation. Those on the lowest and the highest spot hold boundary values."""
    return np.arange((_CELLS[0] + 1) * (_CELLS[1] + 1)).reshape(_CELLS[1] + 1, -1)[:, 1:-1].ravel()


def _largest_gap(matrix: Matrix, terms: list[Matrix]) -> float:
    """Return the largest gap between an entry of the matrix and of the terms' sum, over the size of its row."""
    rows = _inner_rows()
    gaps = np.abs((matrix - sum(terms[1:], terms[0]))[rows].toarray()).max(axis=1)
    shares = gaps / sum(abs(term[rows]).sum(axis=1) for term in terms)
    return float(np.nan_to_num(shares.max(), nan=1.0, posinf=1.0))


def _gap_between_backends(weight: Weight) -> float:
    model = Model(**_EVERY_TERM.model_dump(exclude_none=True) | _WITH_LEVERAGE)
    (_, first), *others = solver_matrices(Generator(model, 1.0, weight), *_lines(1.0, 2.0))
    pairs = (pair for _, matrices in others for pair in zip(matrices, first, strict=True))
    return max((_largest_gap(matrix, [same]) for matrix, same in pairs), default=0.0)


def _mismatch(
    model: Model, weight: Weight, reach: float, top: float, reaction: float = 0.0
) -> tuple[float, str]:
    """Return the largest gap in the mass, pricing or transport matrix, and the backend that has it.

    The mesh spans |x| <= `reach` and 0 <= y <= `top`.
    """
    spots, variances = _lines(reach, top)
    spot, y = spot_hats(spots, weight.gamma), variance_hats(variances, weight.beta, weight.mu)
    carry = float(model.carry(0, 1)) - (model.active_jumps.compensator if model.active_jumps else 0.0)
    mass, growth = product(y.value(0), spot.value(0)), product(y.value(0) + y.value(1), spot.value(0))
    expected = [[mass], [*generator_terms(model, carry, spot, y), reaction * growth]]
    if model.has_curves:
        expected.append([-product(y.value(0), spot.slope(1))])
    lumped_mass = mass.sum(axis=1)[:, None]
    return max(
        (_largest_gap((lumped_mass * matrix).tocsr(), terms), backend)
        for backend, matrices in solver_matrices(Generator(model, 1.0, weight, reaction), spots, variances)
        for matrix, terms in zip(matrices, expected, strict=True)
    )


def _finding(gaps: list[tuple[float, str]], roundings: list[float], detail: str) -> Finding:
    finding = within_error([gap for gap, _ in gaps], roundings, detail)
    culprit = f"; it is in the {max(gaps)[1]} backend" * (finding.status != "holds")
    return finding._replace(detail=detail + culprit)


def every_term() -> Finding:
    """Run the part of the check that needs no solve."""
    weight = _EVERY_TERM_WEIGHT
    gaps = [_mismatch(_EVERY_TERM, weight, 1.0, 2.0, _EVERY_TERM_REACTION)]
    if gaps[0][0] <= _ROUNDING:
        gaps.append((_gap_between_backends(weight), "stencil or the DOLFINx"))
    return _finding(gaps, [_ROUNDING], "the worst entry, for models in which no term is 0")


def solver_form(evidence: Evidence) -> Finding:
    """Both backends' matrices are those of (u, v)_H and -(L u, v)_H, entry by entry."""
    if (general := every_term()).status != "holds" or not evidence.problem.is_heston:
        return general
    problem = evidence.problem
    field = evidence.surface.fields[0]
    weight = Weight(**evidence.result.stats["weight"])
    own = _mismatch(problem.heston, weight, evidence.reach, field.variances[-1])
    rounding = _ROUNDING + _ROUNDING_TIMES_BETA / weight.beta + _ROUNDING_TIMES_REACH / evidence.reach
    return _finding(
        [own, (general.measured or 0.0, "")],
        [rounding, _ROUNDING],
        "the worst entry, for this model and weight, and for some in which no term is 0",
    )
