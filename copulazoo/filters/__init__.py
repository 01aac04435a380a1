"""The path integrated out at fixed parameters, on a grid or with particles."""
