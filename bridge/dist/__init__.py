"""Erlang distribution for asyncio: EPMD, the handshake, connections, processes, links and calls."""
