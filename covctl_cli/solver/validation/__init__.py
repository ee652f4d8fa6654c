"""Stage 4: the verdict on fresh noise (`stage.validate`), and its explanation (`diagnosis.explain`)."""
