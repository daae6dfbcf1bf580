"""The record of a live run: an SQLite file, its writer, its export and its replay."""
