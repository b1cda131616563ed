"""Events as text, JSON, HTML and metrics."""
