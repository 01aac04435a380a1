"""The few words from which a built-in model can be built again.

A builder leaves a description on its model, `sample` copies it into the fit, and everything that
comes after sampling rebuilds the model from it. It is plain JSON. When the model has parts that
words cannot carry (the user's own family, priors or variables), the description says so.
"""

import json
from collections.abc import Mapping
from typing import Any

import pymc as pm

from copulazoo._compat import Fit

ATTRIBUTE = "copulazoo_model"


def describe(model: pm.Model, kind: str, own: Mapping[str, Any], **options: Any) -> pm.Model:
    """Leave a description on a model. `own` says which parts, if any, are the user's."""
    parts = [part for part, present in own.items() if present]
    model._copulazoo = ({"kind": kind, "options": options, "own": parts}, list(model.named_vars))
    return model


def of_model(model: pm.Model) -> dict[str, Any]:
    """Return a model's description, allowing for whatever was added after it was built."""
    description, names = getattr(
        model, "_copulazoo", ({"kind": "own", "options": {}, "own": []}, None)
    )
    if names != list(model.named_vars):
        return description | {"own": [*description["own"], "graph"]}
    return description


def of_fit(fit: Fit) -> dict[str, Any]:
    """Return the description that a fit carries."""
    text = fit["posterior"].attrs.get(ATTRIBUTE)
    return json.loads(text) if text else {"kind": "own", "options": {}, "own": ["graph"]}
