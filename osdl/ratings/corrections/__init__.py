"""What is added to the dictionary's estimate: the paper's fixed forms, and those that need training."""
