"""Materials, forms, loads, images and coupled problems: all that knows about elasticity."""
