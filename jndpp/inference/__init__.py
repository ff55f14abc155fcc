"""Questions with an exact answer: probabilities, sizes, conditioning, recommendations and greedy sets."""
