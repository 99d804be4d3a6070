"""Activity driven hidden Markov models."""
