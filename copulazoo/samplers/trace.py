"""Draws gathered into ArviZ's groups, with the data and the model's description beside them."""

import json
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from copulazoo._compat import Fit, make_fit
from copulazoo._version import __version__
from copulazoo.kernels.interpreter import interpret
from copulazoo.models import description
from copulazoo.models.hyperparameters import over_draws
from copulazoo.models.reading import ModelSpace

THINNED_PATH = "posterior_path"


def assemble(
    space: ModelSpace,
    x: np.ndarray,
    paths: np.ndarray,
    stats: dict[str, np.ndarray],
    thin_path: int,
    attrs: dict[str, Any],
) -> Fit:
    """Build the fit from arrays whose first axes are chain and draw."""
    model, hyper = space.model, space.hyper
    index = {"chain": np.arange(x.shape[0]), "draw": np.arange(x.shape[1])}
    draws = hyper.to_draws(x) if hyper.size else {}
    given = dict(zip(hyper.values, hyper.split(x), strict=True))
    groups = {}
    if space.path_name and thin_path == 1:
        draws[space.path_name] = given[model.rvs_to_values[space.path_variable]] = paths
    elif space.path_name:
        groups[THINNED_PATH] = _dataset(
            space, {space.path_name: paths}, index | {"draw": index["draw"][::thin_path]}
        )
    derived = [
        v
        for v in model.deterministics
        if thin_path == 1 or space.path_variable not in ancestors([v])
    ]
    if derived:
        values = over_draws(model.replace_rvs_by_values(derived), given)
        draws |= {variable.name: value for variable, value in zip(derived, values, strict=True)}
    groups["posterior"] = _dataset(space, draws, index).assign_attrs(
        attrs,
        inference_library="copulazoo",
        inference_library_version=__version__,
        hyperparameters=json.dumps([rv.name for rv in hyper.variables]),
        **{description.ATTRIBUTE: json.dumps(description.of_model(model))},
    )
    groups["sample_stats"] = xr.Dataset(
        {key: (("chain", "draw"), value) for key, value in stats.items()}, index
    )
    observed = {rv.name: interpret([model.rvs_to_values[rv]])[0] for rv in model.observed_RVs}
    groups["observed_data"] = _dataset(space, observed, {})
    if "time" in model.coords:  # all dates, also those that were not observed
        groups["observed_data"] = groups["observed_data"].assign_coords(
            time=np.asarray(model.coords["time"])
        )
    constant = {var.name: interpret([var])[0] for var in model.data_vars}
    if constant:
        groups["constant_data"] = _dataset(space, constant, {})
    return make_fit(groups)


def _dataset(
    space: ModelSpace, arrays: dict[str, np.ndarray], index: dict[str, np.ndarray]
) -> xr.Dataset:
    model, variables, coords = space.model, {}, dict(index)
    for name, array in arrays.items():
        core = array.shape[len(index) :]
        unnamed = (
            ["time"]
            if name == space.path_name and "time" not in model.coords
            else [None] * len(core)
        )
        dims = [
            dim or f"{name}_dim_{i}"
            for i, dim in enumerate(model.named_vars_to_dims.get(name, unnamed))
        ]
        variables[name] = ([*index, *dims], array)
        for dim, length in zip(dims, core, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = np.arange(length) if labels is None else np.asarray(labels)
    return xr.Dataset(variables, coords)
