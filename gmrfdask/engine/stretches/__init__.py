"""Work on opened files: a task gets a long stretch of blocks, and reads them itself."""
