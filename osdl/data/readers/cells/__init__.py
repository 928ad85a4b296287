"""Parsing and checking cells: column names, numbers, times, kinds of event and ids."""
