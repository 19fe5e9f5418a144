//! Tagline's software switch: runs frames through match-action tables.
