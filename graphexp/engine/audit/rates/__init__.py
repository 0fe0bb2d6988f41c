"""How often the detector errs: overall, by group, and at other thresholds."""
