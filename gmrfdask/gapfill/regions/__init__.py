"""The means of regions, with intervals from joint draws of the gaps."""
