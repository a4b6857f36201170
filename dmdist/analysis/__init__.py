"""What can be told of a Model without searching it: curvature, ranges and scales."""
