"""What a sweep keeps in MLflow: runs, the registry and the pyfunc."""
