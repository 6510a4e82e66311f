"""Read the files of the field's other tools. docs/data.md lists them, with the call for each."""
