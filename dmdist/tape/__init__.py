"""An expression as data for kernels, with its values, derivatives and intervals."""
