"""From a formula and a table to checked, labelled arrays."""
