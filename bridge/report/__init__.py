"""Presents events, with one module or package for each output.

`text` is for a terminal, `page` is the HTML page, `jsonl` is the JSON form, `saved` writes logs and reads events back,
`metrics` serves Prometheus, and `hook` runs a command. The outputs share `wording` and `files`.
"""
