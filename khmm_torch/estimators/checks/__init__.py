"""Second opinions, for the problems whose answer the pairs of observations leave in doubt."""
