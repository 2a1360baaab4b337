"""From points to the (compressed) bases V and W. Throughout, basis vectors are stored as rows."""
