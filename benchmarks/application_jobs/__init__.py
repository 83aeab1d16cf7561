"""The jobs of benchmarks/applications.py. Each yields rows: figure, value and any target."""
