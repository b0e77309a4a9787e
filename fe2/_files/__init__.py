"""Case files, tables, results and pictures."""
