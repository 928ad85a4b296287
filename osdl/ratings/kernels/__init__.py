"""The compiled loops of rating prediction."""
