"""What holds the keys of a Zarr hierarchy: folders, zip files, references and Icechunk."""
