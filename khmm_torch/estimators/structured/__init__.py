"""Models with ties, rates, covariates or a function of their own, behind one search."""
