//! A second implementation of a few simple filters, which shares no code with `eddy-filter`. Seeded
//! runs use only these, so the checker also finds mistakes in the product's matching and covering.

use std::fmt;

/// Enough to cost several times a client's share of a broker's matching.
const COSTLY_TERMS: usize = 400;

/// The attributes of an item in a seeded run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Topic {
    pub level: i64,
    pub colour: i64,
}

/// A filter on a [`Topic`]: a range of levels, and perhaps one colour. It displays as filter text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interest {
    pub lowest: i64,
    pub highest: i64,
    pub colour: Option<i64>,
    /// Whether its text has a long sum that is always true, which makes it costly to match.
    pub is_costly: bool,
}

impl Interest {
    pub fn matches(&self, topic: Topic) -> bool {
        (self.lowest..=self.highest).contains(&topic.level)
            && self.colour.is_none_or(|colour| colour == topic.colour)
    }

    /// A broker cannot know that a costly filter's sum is always true, so that filter covers no other.
    pub fn covers(&self, other: &Self) -> bool {
        !self.is_costly
            && self.lowest <= other.lowest
            && other.highest <= self.highest
            && (self.colour.is_none() || self.colour == other.colour)
    }
}

impl fmt::Display for Interest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "level BETWEEN {} AND {}", self.lowest, self.highest)?;
        self.colour.iter().try_for_each(|colour| write!(formatter, " AND colour = {colour}"))?;
        match self.is_costly {
            true => write!(formatter, " AND {}1 > 0", "level+".repeat(COSTLY_TERMS)),
            false => Ok(()),
        }
    }
}
