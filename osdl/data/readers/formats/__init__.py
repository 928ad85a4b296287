"""Opening each form of file, and each kind of object, as a table of cells."""
