"""Item features and user features: categories, tags, text, numbers, dates and embeddings."""
