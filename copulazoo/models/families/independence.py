"""The independence copula, C = uv: the baseline, whose log evidence is zero. It ignores θ."""

import pytensor.tensor as pt

from copulazoo.models.families.family import Family

independence = Family(
    "independence",
    lambda u, v, theta: pt.zeros_like(u + v + theta),
    link=lambda alpha: alpha,
    exchangeable=True,
    cdf=lambda u, v, theta: u * v,
    hinv=lambda u, w, theta: w,
    tau=pt.zeros_like,
    spearman_rho=pt.zeros_like,
    lower_tail=pt.zeros_like,
)
