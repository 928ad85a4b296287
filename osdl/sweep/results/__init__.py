"""What a sweep leaves behind: a run for each trial, and a summary."""
