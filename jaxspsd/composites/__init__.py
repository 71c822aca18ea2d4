"""Methods that combine samplers and models, and measures of error."""
