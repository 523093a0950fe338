"""Choosing cells: by place, by polygons, and by quality flags."""
