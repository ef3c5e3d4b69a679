"""Finding the best gains among the safe ones."""
