"""How often the detector errs: overall, by group and by slice."""
