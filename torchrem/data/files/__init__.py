"""From bytes to tables: text, Excel, R, Parquet and JSON."""
