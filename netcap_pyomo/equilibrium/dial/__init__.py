"""A separable lower level with logit routes, by Dial's loading, which lists no paths."""
