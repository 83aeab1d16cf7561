"""The case file: from text to checked values."""
