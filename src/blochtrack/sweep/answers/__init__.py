"""From a sweep's points to the design that it recommends, with intervals that can be quoted."""
