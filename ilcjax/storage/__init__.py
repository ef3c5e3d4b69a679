"""Result folders, which survive an interruption and never cost the user a file.

- `manifest` reads and checks `manifest.json`, which says what each command has stored.
- `folder` locks a folder for one command, and replaces old results only once the new are whole.
- `parts` keeps the finished chunks of a sweep that is under way.
- `table` fills in a sweep's missing chunks, joins them into `samples.parquet`, and reads that back.
- `joining` makes one Parquet file of many without decoding them, by way of `thrift`.
- `threads` encodes and decodes several chunks at once.
- `reordering` puts chunks that were computed along one axis into the table's order.
- `arrow` converts between the engine's columns and Arrow tables.
"""
