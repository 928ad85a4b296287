"""`osdl.fit`: from a frame, files, shards or a database to a model."""
