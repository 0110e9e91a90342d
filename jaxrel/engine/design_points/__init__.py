"""Finding the likeliest ways to fail, and the probabilities that follow from them."""
