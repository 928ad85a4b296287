"""One reader for ratings, in whatever form they were saved."""
