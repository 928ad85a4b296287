"""Finding the tables in a folder, an archive, a workbook or a bucket."""
