"""The choice of engine, and its settings."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from vi_heston.errors import invalid
from vi_heston.problem.table import Count, Number, Table

type EngineName = Literal["fem", "tree", "mc", "fourier"]

SETTINGS = {
    "fem": {
        *("tol", "cells", "steps", "penalty", "method", "gamma", "mu"),
        *("extrapolate", "estimate_error", "max_unknowns", "petsc_options", "mesh", "degree", "refinements"),
        *("greek_tol", "backend", "boundary_tol"),
    },
    "tree": {"tol", "greek_tol", "steps", "dx", "scheme", "extrapolate", "estimate_error"},
    "mc": {"steps", "paths", "seed", "exercise_dates", "scheme"},
    "fourier": {"tol"},
}

_SCHEMES: dict[str, tuple[str, ...]] = {"tree": ("centred", "upwind"), "mc": ("hybrid", "alfonsi", "euler")}
_DEFAULT_TOL = {"fem": 1e-5, "tree": 1e-4, "mc": 1e-3, "fourier": 1e-9}
# A price's error shows in the exercise boundary many times over, so its default tolerance is this multiple of `tol`.
_BOUNDARY_FACTOR = 50


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


type _InSpot = Annotated[Count, Field(ge=4, le=10**7)]
type _Across = Annotated[Count, Field(ge=2, le=10**7)]


class Engine(Table):
    """Settings left at None are chosen from the problem."""

    prefix = "engine."

    name: EngineName = Field("fem", description='"fem", "tree", "mc" or "fourier"')
    tol: Number | None = Field(
        None, ge=1e-12, le=0.1, description="a fraction of the strike, from 1e-12 to 0.1"
    )
    cells: tuple[_InSpot, _Across] | tuple[_InSpot, _Across, _Across] | None = Field(
        None,
        description="[nx, ny]: whole numbers from [4, 2] to ten million each; a second factor adds a third, from 2",
    )
    steps: Count | None = Field(None, ge=1, le=10**6, description="a whole number from 1 to a million")
    penalty: Number | None = Field(
        None, ge=1e-16, le=1e3, description="the penalty's epsilon in years, from 1e-16 to 1,000"
    )
    method: Literal["penalty", "vi"] | None = Field(None, description='"penalty" or "vi"')
    gamma: Number | None = Field(None, ge=0, description="a number, 0 or more")
    mu: Number | None = Field(None, ge=0, description="a number, 0 or more")
    extrapolate: StrictBool | None = Field(None, description="true or false")
    estimate_error: StrictBool | None = Field(None, description="true or false")
    max_unknowns: Count | None = Field(None, ge=2000, description="a whole number, 2,000 or more")
    petsc_options: str | None = Field(None, description='a string such as "-pc_type lu -snes_monitor"')
    mesh: Annotated[str, BeforeValidator(_path_as_text)] | None = Field(
        None, min_length=1, description="the path of a Gmsh file"
    )
    degree: Count | None = Field(None, ge=1, le=2, description="1 or 2")
    refinements: Count | None = Field(None, ge=0, le=10, description="a whole number from 0 to 10")
    dx: Number | None = Field(None, ge=1e-6, le=1, description="a step in log spot, from 1e-6 to 1")
    scheme: Literal["centred", "upwind", "hybrid", "alfonsi", "euler"] | None = Field(
        None, description='"centred" or "upwind" for the tree, "hybrid", "alfonsi" or "euler" for mc'
    )
    paths: Count | None = Field(None, ge=100, le=10**10, description="a whole number from 100 to ten billion")
    seed: Count | None = Field(None, ge=0, lt=2**63, description="a whole number, 0 or more and below 2^63")
    exercise_dates: Count | None = Field(None, ge=1, le=10**4, description="a whole number from 1 to 10,000")
    backend: Literal["stencil", "dolfinx"] | None = Field(None, description='"stencil" or "dolfinx"')
    greek_tol: Number | None = Field(
        None, ge=1e-8, le=1, description="a fraction of each Greek's scale, from 1e-8 to 1"
    )
    boundary_tol: Number | None = Field(
        None, ge=1e-8, le=1, description="a fraction of the strike, from 1e-8 to 1"
    )

    @model_validator(mode="after")
    def _has_a_scheme_of_its_own(self) -> Self:
        if self.scheme and self.scheme not in (own := _SCHEMES.get(self.name, ())) and own:
            names = " or ".join(f'"{name}"' for name in own)
            raise invalid("engine.scheme", self.scheme, f'{names} for engine "{self.name}"')
        return self

    @model_validator(mode="after")
    def _has_a_mesh_for_its_settings(self) -> Self:
        for key, plain in (("degree", 1), ("refinements", 0)):
            if self.name == "fem" and not self.mesh and getattr(self, key) not in (None, plain):
                raise invalid(f"engine.{key}", getattr(self, key), f"{plain} unless engine.mesh names a mesh")
        if self.name == "fem" and self.mesh and self.backend == "stencil":
            raise invalid(
                "engine.backend", self.backend, '"dolfinx" with engine.mesh, which is no tensor grid'
            )
        return self

    @property
    def tolerance(self) -> float:
        return self.tol or _DEFAULT_TOL[self.name]

    @property
    def boundary_tolerance(self) -> float:
        return self.boundary_tol or _BOUNDARY_FACTOR * self.tolerance

    @property
    def unused_settings(self) -> list[str]:
        """Settings that were given but belong to another engine."""
        given = self.model_dump(exclude_none=True, exclude={"name"})
        return [key for key in given if key not in SETTINGS[self.name]]
