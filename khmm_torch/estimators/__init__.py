"""The estimators, their result, and diagnostics."""
