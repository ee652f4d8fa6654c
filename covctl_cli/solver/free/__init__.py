"""The values of the free parameters. `search.FreeSearch` is the way in."""
