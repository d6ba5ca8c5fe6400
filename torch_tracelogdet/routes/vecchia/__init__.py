"""Whitening by Vecchia's sparse inverse factor, and two traces of the rest."""
