"""BEAM nodes: loading the agent, watching and proxying their processes, and starting throw-away ones."""
