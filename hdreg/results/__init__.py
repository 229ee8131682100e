"""Labels, laziness and the public names, over the arrays of inference/."""
