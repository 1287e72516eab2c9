"""`fit`: damped Gauss-Newton passes over blocks of rows."""
