"""The ways to learn a dictionary."""
