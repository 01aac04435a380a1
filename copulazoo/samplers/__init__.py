"""How the posterior is drawn. Each kernel is a plain function or class, under a thin PyMC step."""
