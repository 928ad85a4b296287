"""Using Ray: starting or joining it, and running tasks and shuffles on it. Only the sweep uses Tune."""
