"""The pricing equation of Kiesel, Rupp and Urban, in hierarchical Tucker form."""
