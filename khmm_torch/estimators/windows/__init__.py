"""The one-pass estimator, which needs only the counts of short windows."""
