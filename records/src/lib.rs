//! Reads CSV, JSON, JSON Lines and GeoJSON records as Eddy attributes.
