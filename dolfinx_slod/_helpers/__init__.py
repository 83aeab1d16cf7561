"""Helpers on top of the public API. The only layer that knows about elasticity."""
