"""Elementary functions and small linear algebra, in forms that vectorise."""
