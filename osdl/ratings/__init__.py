"""Rating prediction by group-structured dictionary learning: the paper's method, and what builds on it."""
