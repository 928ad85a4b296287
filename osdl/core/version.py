"""The version of osdl."""

__version__ = "0.2.0"
