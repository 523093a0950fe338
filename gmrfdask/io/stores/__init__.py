"""What holds the chunks of an array: folders, zip files, references and Icechunk."""
