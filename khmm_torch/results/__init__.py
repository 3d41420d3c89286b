"""What an estimator returns: the estimate, its errors, its display and the fit test."""
