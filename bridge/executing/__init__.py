"""Runs a command and watches every BEAM that it starts, over a Unix socket. docs/exec.md describes it."""
