"""How an observation depends on a latent function, and integrals over that function."""
