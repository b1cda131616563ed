"""Pyrlang's counterpart of `gen_server`."""
