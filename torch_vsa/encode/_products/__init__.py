"""Random sketches of outer products and polynomial kernels. They rotate each factor, then bind."""
