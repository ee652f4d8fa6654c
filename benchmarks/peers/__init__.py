"""The other tools, each given the same Problem. None of them uses covctl's model or solver."""
