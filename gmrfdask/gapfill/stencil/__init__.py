"""The exact fill under one GMRF stencil, tile by tile."""
