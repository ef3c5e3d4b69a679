"""Result folders, which survive an interruption and never cost the user a file.

- `manifest` reads and checks `manifest.json`, which says what each command has stored.
- `folder` locks a folder for one command, and replaces old results only once the new are whole.
- `parts` keeps the finished chunks of a sweep that is under way.
- `table` fills in a sweep's missing chunks, joins them into `samples.parquet`, and reads that back.
- `reordering` puts chunks that were computed along one axis into the table's order.
- `arrow` converts between the engine's columns and Arrow tables.
"""
