"""From an approximate GP's mean to the exact one's, and how far off it still is."""
