"""Hard bounds from bounded errors, by the support methods of Gabasov, Dmitruk and Kirillova."""
