"""Turn the bytes of text, Excel, R, Parquet and JSON files into tables."""
