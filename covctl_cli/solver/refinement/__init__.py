"""Stage 3: the real, saturating plant, on fixed noise. `stage.refine` is the way in."""
