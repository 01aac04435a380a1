"""The public names. `lazy_loader` reads this list, and so do type checkers."""

from .comparison.evidence import log_evidence
from .comparison.geweke import geweke
from .comparison.goodness import goodness_of_fit
from .comparison.nested import jacquier_polson_rossi
from .comparison.pairwise import rivers_vuong, sequential_log_ratio
from .comparison.paths import paths
from .comparison.ranking import compare
from .comparison.sensitivity import prior_sensitivity
from .data.examples import example_prices
from .data.fits import load, save
from .data.prices import read_prices
from .errors import CopulaWarning, InputError, NumericalError
from .filters.likelihood import log_likelihood
from .margins.checks import check_margins
from .margins.hong_li import hong_li
from .margins.transform import to_uniform
from .margins.volatility import filter_volatility
from .models.copula_models import simulate, static_copula, stochastic_copula
from .models.distributions import Copula, LatentAR1
from .models.families.contract import check_family
from .models.families.declaration import Parameter
from .models.families.family import Family
from .models.families.zoo import family, mixture
from .models.rivals import gas_copula, patton_copula
from .models.volatility import stochastic_volatility
from .report.plots import (
    plot_cusum,
    plot_goodness_of_fit,
    plot_margins,
    plot_path,
    plot_ranking,
    plot_sequential_ratio,
)
from .samplers.armh import ARMH
from .samplers.sample import sample

__version__: str
__all__ = [
    "ARMH",
    "Copula",
    "CopulaWarning",
    "Family",
    "InputError",
    "LatentAR1",
    "NumericalError",
    "Parameter",
    "check_family",
    "check_margins",
    "compare",
    "example_prices",
    "family",
    "filter_volatility",
    "gas_copula",
    "geweke",
    "goodness_of_fit",
    "hong_li",
    "jacquier_polson_rossi",
    "load",
    "log_evidence",
    "log_likelihood",
    "mixture",
    "paths",
    "patton_copula",
    "plot_cusum",
    "plot_goodness_of_fit",
    "plot_margins",
    "plot_path",
    "plot_ranking",
    "plot_sequential_ratio",
    "prior_sensitivity",
    "read_prices",
    "rivers_vuong",
    "sample",
    "save",
    "sequential_log_ratio",
    "simulate",
    "static_copula",
    "stochastic_copula",
    "stochastic_volatility",
    "to_uniform",
]
