"""Tables that go with a cohort: covariates, gene lists, pairs, sets and modules."""
