"""Recognises keys and words that ask for a kind of model which vi-heston does not have."""

import re
from typing import Any

from vi_heston.errors import InputError
from vi_heston.text.dates import plain

_INSTEAD = "Jumps are in the spot alone, at a constant intensity, by Merton's or Kou's law."
# Each kind, with the pattern of its names once they have lost their separators, and what there is instead.
_KINDS = (
    (
        "regime switching",
        r"regime|switching|markovchain|transition(matrix|rate|s$)|generatormatrix|^states$",
        "Parameters may change at known times, as pieces [[until, value], ...].",
    ),
    (
        "jumps in the variance",
        r"(var|variance|vol|volatility|varianceprocess)jump|jumps?(in)?(var|vol|muv|meanv|rho|corr)|sv[jc]j|cojump|^muv$",
        _INSTEAD,
    ),
    (
        "a Levy process of infinite activity",
        r"levy|cgmy|kobol|variancegamma|inversegaussian|meixner|hyperbolic|temperedstable|^(jumps)?(vg|nig|stable)$",
        _INSTEAD,
    ),
    ("a random intensity of jumps", r"hawkes|selfexcit|stochasticintensity|intensityprocess", _INSTEAD),
    ("rough volatility", r"hurst|rough|fractional|volterra", "The variance must be a diffusion."),
)


def refuse_unsupported_model(key: str, value: Any = None) -> None:
    """Raise if an unknown key, or the word that it holds, names such a model; otherwise it is only a bad key."""
    if key.partition(".")[0] in ("option", "at", "engine"):
        return
    inner = [f"{key}.{name}" for name in value] if isinstance(value, dict) else []
    for text in (key, *inner, value if isinstance(value, str) else ""):
        name = re.sub(r"[\W_]", "", plain(text[:200]).removeprefix("model."))
        for kind, pattern, instead in _KINDS:
            if re.search(pattern, name):
                raise InputError(f"{key} asks for {kind}, which is not supported. {instead}")
