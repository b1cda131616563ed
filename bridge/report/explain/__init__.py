"""What the text and the page say of a hang, with no layout: who, waiting for what, at which line, and what to do.

Everything here is pure. Whatever comes from a node is escaped and cut before it goes into a sentence.
"""
