"""The search for a mixture's best optimum, which all methods that fit a mixture share."""
