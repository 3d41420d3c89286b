"""The steps that every estimator takes: pose a problem, maximise, diagnose and report."""
