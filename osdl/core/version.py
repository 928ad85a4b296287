"""The version of osdl."""

__version__ = "0.1.0"
