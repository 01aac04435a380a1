"""What is believed: families, priors, PyMC distributions, and a builder for each kind of model.

Every model is a latent AR(1) path seen through a density. `state_space` reads that structure
back out of any PyMC model, and the filters and samplers work from what it finds.
"""
