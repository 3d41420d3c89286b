"""What every estimator does: build the problem, find a start, assemble the estimate."""
