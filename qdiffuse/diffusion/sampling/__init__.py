"""From a model to samples: the caller's options, the samplers and `sample` itself."""
