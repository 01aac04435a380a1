"""Maximum likelihood and its relatives, on the same declarations as the Bayesian models."""
