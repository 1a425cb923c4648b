"""What all parts share: errors, checks, files, threads, tables and the loader of users' code."""
