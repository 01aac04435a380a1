"""Clocks and counters that the benchmarks share."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import copulazoo as cz
from copulazoo._compat import az


def timed(work: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """Return a result and its wall time in seconds."""
    began = time.perf_counter()
    return work(*args, **options), time.perf_counter() - began


def typical_time(work: Callable[[], Any], repeats: int) -> float:
    """Return the median time of some work, after one run to warm it."""
    work()
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def warm_fit(model: Any, sampler: str = "armh", **options: Any) -> tuple[Any, float]:
    """Time a fit of a model whose kernels are compiled already."""
    cz.sample(model, sampler, draws=2, tune=30, chains=1, thin=1, random_seed=0, progressbar=False)
    return timed(cz.sample, model, sampler, **{"random_seed": 1, "progressbar": False} | options)


def bulk_ess(draws: xr.DataArray) -> np.ndarray:
    """Return the bulk effective sample size of each element."""
    return az.ess(draws.to_dataset(name="x"))["x"].values


def least_ess(fit: Any) -> float:
    """Return the smallest bulk effective sample size among the hyperparameters."""
    names = [name for name in ("mu", "phi", "sigma", "nu") if name in fit["posterior"]]
    return min(float(bulk_ess(fit["posterior"][name])) for name in names)


def in_new_process(code: str, **options: Any) -> list[float]:
    """Run Python afresh, and return the numbers on its last line of output."""
    result = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        capture_output=True,
        text=True,
        check=True,
        **options,
    )
    return [float(word) for word in result.stdout.splitlines()[-1].split()]
