"""Random, ordinary regression problems, each checked against dense float64 algebra."""
