"""What the model is made of: parameters, sequences and counts, as plain arrays."""
