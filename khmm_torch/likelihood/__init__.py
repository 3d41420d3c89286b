"""The likelihood, its derivatives, and decoding."""
