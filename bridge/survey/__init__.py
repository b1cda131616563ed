"""Runs the rules on the facts of a cluster, live or from crash dumps, and hands the waits to the detector."""
