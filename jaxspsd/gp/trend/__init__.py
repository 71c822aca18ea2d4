"""A linear trend in some columns, estimated by generalised least squares."""
