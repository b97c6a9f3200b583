"""Files in and out: tables, matrices, study files and saved results."""
