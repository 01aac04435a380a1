"""The model behind a fit: built again from its description, or the user's own, checked."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from copulazoo._compat import Fit, groups_of
from copulazoo.errors import CopulaWarning, InputError
from copulazoo.kernels.interpreter import interpret
from copulazoo.models import description
from copulazoo.models.copula_models import static_copula, stochastic_copula
from copulazoo.models.joint import garch_copula
from copulazoo.models.rivals import gas_copula, patton_copula
from copulazoo.models.volatility import stochastic_volatility

DYNAMICS: dict[str, Callable[..., pm.Model]] = {
    "stochastic": stochastic_copula,
    "static": static_copula,
    "gas": gas_copula,
    "patton": patton_copula,
}
BUILDERS: dict[str, Callable[..., pm.Model]] = DYNAMICS | {
    "volatility": stochastic_volatility,
    "garch": garch_copula,
}


def check_is_fit(fit: Any) -> None:
    """Refuse what is not a trace."""
    try:
        complete = {"posterior", "observed_data"} <= set(groups_of(fit))
    except (AttributeError, TypeError):
        complete = False
    if not complete:
        raise InputError(
            "Expected a fit with a posterior and its data, as sample returns, not a "
            f"{type(fit).__name__}."
        )


def data_of(fit: Fit) -> pd.DataFrame:
    """Return the data of a built-in model's fit, with NaN at the dates that were skipped."""
    observed = groups_of(fit)["observed_data"]
    (values,) = observed.data_vars.values()
    return pd.DataFrame(values.to_pandas()).reindex(observed.indexes["time"])


def model_of(fit: Fit, model: pm.Model | None = None) -> pm.Model:
    """Return the model of a fit."""
    check_is_fit(fit)
    about, groups = description.of_fit(fit), groups_of(fit)
    if model is not None:
        _check_belongs(model, about, groups)
        return model
    if about["own"] or about["kind"] not in BUILDERS:
        raise InputError(
            f"This fit has your own {' and '.join(about['own']) or 'model'}, which its description "
            "cannot "
            "rebuild. Pass the model as model=, or to compare as models={name: model}."
        )
    return with_priors(fit, None)


def with_priors(fit: Fit, priors: dict[str, Any] | None) -> pm.Model:
    """Build a fit's built-in model again, with these priors in place of the defaults."""
    about, groups = description.of_fit(fit), groups_of(fit)
    options = about["options"] | {"priors": priors}
    if "covariates" in groups.get("constant_data", {}):
        options["covariates"] = groups["constant_data"]["covariates"]
    with warnings.catch_warnings():  # they were given when the model was first built
        warnings.simplefilter("ignore", CopulaWarning)
        return BUILDERS[about["kind"]](data_of(fit), **options)


def _check_belongs(model: pm.Model, about: dict[str, Any], groups: dict[str, Any]) -> None:
    if not isinstance(model, pm.Model):
        raise InputError(f"model= takes a pymc.Model, not a {type(model).__name__}.")
    drawn = {*groups["posterior"].data_vars, *groups.get("posterior_path", {})}
    if lacking := [rv.name for rv in model.free_RVs if rv.name not in drawn]:
        raise InputError(f"This is not the fit's model: the fit has no draws of {lacking[0]!r}.")
    for rv in model.observed_RVs:
        theirs = groups["observed_data"].get(rv.name)
        if theirs is None or not np.array_equal(theirs, interpret([model.rvs_to_values[rv]])[0]):
            raise InputError(f"This is not the fit's model: their data {rv.name!r} differ.")
    given = description.of_model(model)
    if "own" not in (given["kind"], about["kind"]) and given != about:
        raise InputError(
            f"This is not the fit's model: the fit describes {about}, and the model {given}."
        )


def check_dynamics_names(names: Sequence[str]) -> None:
    """Refuse an unknown kind of dynamics, or none."""
    if unknown := [name for name in names or [""] if name not in DYNAMICS]:
        raise InputError(f"Unknown dynamics {unknown[0]!r}. They are {', '.join(DYNAMICS)}.")
