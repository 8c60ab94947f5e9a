"""The mixture model, built from a family and a prior; and the search for its best optimum."""
