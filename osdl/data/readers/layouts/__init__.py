"""Working out what the cells of a table mean, and reading the ratings out of them."""
