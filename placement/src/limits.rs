//! The largest problems that can be planned.

/// The most brokers. The table of distances grows with the square of this.
pub(crate) const MOST_BROKERS: usize = 4096;
/// The most brokers times units. Each such pair takes some tens of bytes.
pub(crate) const MOST_PAIRS: usize = 20_000_000;
