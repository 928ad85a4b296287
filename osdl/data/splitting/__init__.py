"""Dividing ratings into training, validation and test: by a hash, by time, or as the user's files have them."""

from osdl.data.splitting.options import SPLITS, SplitOptions

__all__ = ["SPLITS", "SplitOptions"]
