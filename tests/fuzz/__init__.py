"""Fuzzing with atheris: `python -m tests.fuzz TARGET -max_total_time=SECONDS`."""
