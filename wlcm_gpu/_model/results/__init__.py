"""The records that users hold: their summaries, their tables and their stored form."""
