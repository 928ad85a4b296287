"""Ratings on their way in: readers, the split, Parquet shards and the built-in data sets."""
