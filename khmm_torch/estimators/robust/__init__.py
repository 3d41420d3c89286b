"""The estimator that does not assume independent errors."""
