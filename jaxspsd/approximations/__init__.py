"""The result type and its algebra."""
