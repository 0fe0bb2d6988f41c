"""The features of behaviour that priors are computed from."""
