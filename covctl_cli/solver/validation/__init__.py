"""Stage 4: the verdict on fresh random numbers (`stage.validate`), and its explanation (`diagnosis.explain`)."""
