"""The compiled loops of ranking."""
