"""Reading how runs stand, from Conductor's records. `steering/` acts on them."""
