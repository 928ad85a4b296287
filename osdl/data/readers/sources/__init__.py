"""Finding and opening the tables in a frame, a folder, an archive, a workbook, a bucket or a database."""
