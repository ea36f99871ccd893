//! Eddy's broker: a core without I/O, and the tokio server that drives it.
