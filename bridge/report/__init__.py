"""Presents events, with one module or package for each output.

`text` is for a terminal, `page` is the HTML page, `jsonl` is the JSON form, `saved` writes logs and reads events back,
`metrics` serves Prometheus, and `hook` runs a command. `explain` decides what both the text and the page say of a
hang. All of them share `wording` and `files`.
"""
