"""Markov chains and their models: simulation, the long run, and parameterizations."""
