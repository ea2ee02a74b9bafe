"""The paper's Algorithm 1, its rank rules, and the reads that feed it."""
