"""Python services: `GenServer`, the monitor around each one, and the `Node` that hosts them."""
