"""All that osdl knows of its earlier releases: their import paths, their pickles and their stored formats."""
