"""Runs one target of `targets.py`. Further arguments are libFuzzer's, or the file of a finding to replay."""

import importlib
import logging
import sys
import tempfile
from pathlib import Path

import atheris


def main():
    with atheris.instrument_imports(include=["bridge"]):
        targets = importlib.import_module("tests.fuzz.targets").TARGETS
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(f"usage: python -m tests.fuzz {'|'.join(targets)} [-max_total_time=SECONDS]")
    name, *options = sys.argv[1:]
    check, seeds = targets[name]
    # libFuzzer ends the process itself, so the folder stays; it holds the corpus and any finding.
    corpus = Path(tempfile.mkdtemp(prefix=f"ddbridge-fuzz-{name}-"))
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    inputs = [str(corpus)] if all(option.startswith("-") for option in options) else []
    logging.disable(logging.WARNING)
    atheris.Setup([sys.argv[0], "-timeout=10", f"-artifact_prefix={corpus}/", *options, *inputs], check)
    atheris.Fuzz()


main()
