"""One step of a beam search: finding and keeping a tree's best extensions."""
