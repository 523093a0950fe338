"""Best subtrees, the unbalanced Haar transform and change points."""
