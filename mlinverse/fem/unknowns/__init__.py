"""The kinds of unknown: how `x` becomes the function `m` on each level."""
