"""Traces in, verdicts out: evidence, Bayes factors, tests, paths and goodness of fit."""
