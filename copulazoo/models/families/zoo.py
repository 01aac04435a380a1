"""The built-in families, by name."""

import difflib
import functools
import re

from copulazoo.errors import InputError
from copulazoo.models.families.clayton import clayton
from copulazoo.models.families.family import Family
from copulazoo.models.families.frank import frank
from copulazoo.models.families.gaussian import gaussian
from copulazoo.models.families.gumbel import gumbel
from copulazoo.models.families.plackett import plackett
from copulazoo.models.families.student import student

BUILT_IN = {f.name: f for f in (gaussian, student, clayton, frank, gumbel, plackett)}
PAPER_FAMILIES = ("gaussian", "student", "clayton", "frank", "gumbel180", "plackett")


def family(name: str | Family) -> Family:
    """Look up a family.

    Parameters
    ----------
    name
        A built-in name, which may end in a rotation: 90, 180 or 270. A `Family` is returned as it is.

    Returns
    -------
    Family

    Examples
    --------
    >>> float(family("clayton90").tau(2.0))
    -0.5
    """
    if isinstance(name, Family):
        return name
    if not isinstance(name, str):
        raise InputError(f"A family is a name or a copulazoo.Family, not a {type(name).__name__}.")
    return _by_name(name.strip().lower())


@functools.cache
def _by_name(name: str) -> Family:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if match := re.fullmatch(r"(.+?)(90|180|270)", name):
        return _by_name(match[1]).rotate(int(match[2]))
    close = difflib.get_close_matches(name, BUILT_IN, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"Unknown family {name!r}.{hint} The families are {', '.join(BUILT_IN)}; add 90, 180 or 270 to rotate one."
    )


def is_built_in(candidate: Family) -> bool:
    """Tell whether a family's name is enough to get it back."""
    try:
        found = family(candidate.name)
    except InputError:
        return False
    return found.declaration is candidate.declaration and found.rotation == candidate.rotation
