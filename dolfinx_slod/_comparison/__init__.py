"""What a multiscale solution is compared with, and how."""
