"""From one state of a model to the next: new ratings or events, new features, and forgotten users."""
