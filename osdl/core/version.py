"""The version of osdl."""

__version__ = "0.4.0"
