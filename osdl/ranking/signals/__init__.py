"""What a ranker knows about items. Each module is one signal, listed in `model/registry.py`."""
