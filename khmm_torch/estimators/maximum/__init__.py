"""The maximum of the likelihood, with a known sensor or a counted one, and its flags."""
