"""Machinery that knows nothing of Markov models: memory, compilation, transforms, files."""
