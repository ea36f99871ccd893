//! Eddy's wire protocol: ids, items, frames and the codec.
