"""Finding cycles of waits: the pure algorithm, confirmation, and the events that result."""
