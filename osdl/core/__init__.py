"""What every other package builds on. It knows nothing of ratings files, models or sweeps."""
