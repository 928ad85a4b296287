"""The commands. Each is a thin layer over a Python function."""
