"""The parts of the targets on which the detector errs unusually often."""
