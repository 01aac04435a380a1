"""Users' files, example data and saved fits. Nothing here imports PyMC."""
