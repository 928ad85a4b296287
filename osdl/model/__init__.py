"""The method itself. Nothing here knows of Ray, MLflow or Parquet."""
