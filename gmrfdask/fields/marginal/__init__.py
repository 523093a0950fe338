"""The distribution of skewed data, such as rain with its dry cells."""
