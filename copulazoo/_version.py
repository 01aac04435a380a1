"""The version, in a module that anything can import cheaply."""

__version__ = "0.1.0"
