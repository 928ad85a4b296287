"""From a caller's frames to checked `Events`, and to the pairs to predict."""
