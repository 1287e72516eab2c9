"""State-space and regression models, likelihoods and losses."""
