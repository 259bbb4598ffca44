"""A second implementation of the formats, from which vectors.py writes the vectors."""
