"""Small dense linear algebra, with derivatives that survive rank deficiency."""
