"""This module recognises keys and words that ask for a kind of model which vi-heston does not have."""

import re
from itertools import accumulate
from typing import Any

from vi_heston.errors import InputError
from vi_heston.text.dates import plain

_INSTEAD = "Jumps are in the spot alone, at a constant intensity, by Merton's or Kou's law."
# Each kind, with the pattern of its names once they have lost their separators, and what there is instead.
# A pattern counts only from the start of a word, so that "through" is not rough.
_KINDS = (
    (
        "regime switching",
        r"(n|num)?regime|(markov)?switching|markovchain|transition(matrix|rate|s$)|generatormatrix|^states$",
        "Parameters may change at known times, as pieces [[until, value], ...].",
    ),
    (
        "jumps in the variance",
        r"(stoch)?(var|variance|vol|volatility|varianceprocess)jump|jumps?(in)?(var|vol|muv|meanv|rho|corr)|sv[jc]j|cojump|^muv$",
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


def unsupported_kind(text: str) -> str | None:
    """Return the kind of model that the text names, with what there is instead; or None if it names none."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200])
    words = re.findall(r"[^\W\d_]+|\d+", plain(spaced).removeprefix("model."))
    name = "".join(words)
    starts = list(accumulate(map(len, words), initial=0))
    for kind, pattern, instead in _KINDS:
        if any(re.compile(pattern).match(name, start) for start in starts):
            return f"{kind}, which is not supported. {instead}"
    return None


def refuse_unsupported_model(key: str, value: Any = None) -> None:
    """Raise if an unknown key, or the word that it holds, names such a model; otherwise it is only a bad key."""
    if key.partition(".")[0] in ("option", "at", "engine"):
        return
    inner = [f"{key}.{name}" for name in value] if isinstance(value, dict) else []
    for text in (key, *inner, value if isinstance(value, str) else ""):
        if kind := unsupported_kind(text):
            raise InputError(f"{key} asks for {kind}")
