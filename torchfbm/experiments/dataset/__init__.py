"""Any estimator, scored on a folder of pairs with their true flows."""
