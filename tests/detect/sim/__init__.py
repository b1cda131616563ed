"""A deterministic simulator for `bridge.detect`, and an oracle to judge it. docs/exactness.md has the results."""
