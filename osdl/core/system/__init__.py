"""The process and its machine: threads, environment variables, files and progress bars."""
