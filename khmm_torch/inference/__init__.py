"""The forward-backward pass, its derivatives, the reference scan, and decoding."""
