"""The sums of one block: exact Gram matrices of every disc, by the quickest of three routes."""
