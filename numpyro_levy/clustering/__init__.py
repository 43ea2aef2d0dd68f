"""The three parts of a clustering model: weights, atoms and labels."""
