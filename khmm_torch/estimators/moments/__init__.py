"""The method of moments: a convex fit to the frequencies of pairs."""
