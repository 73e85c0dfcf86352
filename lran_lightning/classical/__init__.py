"""DMD, EDMD, KDMD and balanced reduction."""
