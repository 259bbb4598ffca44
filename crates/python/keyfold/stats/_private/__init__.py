"""The parts of a study that differ when it has differential privacy."""
