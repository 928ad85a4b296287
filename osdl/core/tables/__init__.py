"""What the columns of a user's table mean, by the same rules for files and for frames."""
