"""MEKA: a low-rank model in each cluster of rows, and links between clusters."""
