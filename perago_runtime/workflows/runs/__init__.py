"""How runs stand, from Conductor's records, and how they find each other. `steering/` acts on them."""
