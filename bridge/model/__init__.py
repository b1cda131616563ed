"""Data that the layers above share: facts about processes, waits, events and errors."""
