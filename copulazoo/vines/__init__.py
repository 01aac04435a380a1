"""More than two series: vines of pair copulas, constant or stochastic, and all pairs of a panel."""
