"""Saving, loading and copying models and results.

`states` says what is stored, with the field names of `records` and the links of `links`. `codec`
turns that into builtins, `envelope` into bytes with a checksum, and `files` writes those.
`format1` reads the first format.
"""
