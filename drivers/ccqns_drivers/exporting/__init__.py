"""Programs for a lab's own control stack. No vendor package is needed to write them."""
