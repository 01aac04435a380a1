"""AR(1)-GJR-GARCH(1,1) margins with Student errors, fitted by `arch`.

Volatility clusters, and rises more after a fall than after a gain. Dividing each return by its
predicted volatility leaves shocks that are close to independent, and their CDF is the uniform.
"""

import warnings

import numpy as np
import pandas as pd

from copulazoo.errors import NumericalError, warn


def garch_uniforms(returns: pd.Series, rng: np.random.Generator) -> tuple[pd.Series, str]:
    """Return the uniforms of a standardised series, and a line on the fit."""
    from arch import arch_model  # slow to import

    padded = np.append(returns.mean(), returns)  # a lag for the first date, so that it is kept
    model = arch_model(
        padded, mean="AR", lags=1, vol="GARCH", p=1, o=1, q=1, dist="t", rescale=False
    )
    with warnings.catch_warnings():  # `arch` changes the global filters
        fit = model.fit(disp="off", show_warning=False, options={"maxiter": 500})
    if fit.convergence_flag:
        warn(
            f"The GARCH fit of {returns.name} did not converge ({fit.optimization_result.message}); try other margins."
        )
    p = fit.params
    u = model.distribution.cdf(np.asarray(fit.std_resid)[1:], [p["nu"]])
    if not np.isfinite(u).all():
        raise NumericalError(f"The GARCH fit of {returns.name} failed; try other margins.")
    shape = f"alpha {p['alpha[1]']:.3f}, gamma {p['gamma[1]']:.3f}, beta {p['beta[1]']:.3f}, nu {p['nu']:.1f}"
    return pd.Series(u, returns.index), f"AR(1)-GJR-GARCH-t with {shape}"
