"""What runs inside a Ray actor. It knows nothing of Ray itself."""
