"""One file or folder for each public estimator, composed from the layers below."""
