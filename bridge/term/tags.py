"""The tags of Erlang's external term format, named as in its specification but without `_EXT`."""

VERSION = 131  # It opens each encoded term.
COMPRESSED = 80

SMALL_INTEGER, INTEGER, SMALL_BIG, LARGE_BIG = 97, 98, 110, 111
NEW_FLOAT = 70
SMALL_ATOM_UTF8, ATOM_UTF8 = 119, 118
BINARY, BIT_BINARY = 109, 77
SMALL_TUPLE, LARGE_TUPLE = 104, 105
NIL, STRING, LIST = 106, 107, 108
MAP = 116
NEW_PID, NEW_PORT, V4_PORT, NEWER_REFERENCE = 88, 89, 120, 90
NEW_FUN, EXPORT = 112, 113

# We read these older forms and never write them.
FLOAT = 99
SMALL_ATOM, ATOM = 115, 100
PID, PORT, REFERENCE, NEW_REFERENCE = 103, 102, 101, 114
