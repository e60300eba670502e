"""PSS/E's RAW and RAWX files.

`raw` and `rawx` cut a file into sections of named fields, by the tables of `layouts`. `network`
makes the model of those, and accounts for every record. Of the other readers it may import only
`records`.
"""
