"""What is known about items and users besides their ratings or events: categories, tags, text and numbers."""
