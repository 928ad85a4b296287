"""The kinds of evidence that a ranker has. Each is one module, and one line in `registry.py`."""
