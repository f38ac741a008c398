"""AMP and VAMP, between the priors' denoisers and the likelihood's channels."""
