"""Methods that run a sampler and a model for the user, once or many times."""
