//! Generated filters and items, the same on every run.
//!
//! Values are drawn from a range that grows with the number of filters, so that an item matches
//! about one filter however many there are. The figures then show the search, not its output.

use eddy_filter::{Attributes, Filter};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// A kind of filter.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Equality,
    Range,
    Set,
    Prefix,
    Conjunction,
    Or,
    /// A range on each of two attributes, neither of them selective by itself.
    Area,
    /// A pattern with no fixed start.
    Suffix,
    /// Circles of 1 km in radius. There is one over each place on average.
    Circle,
    /// The first six kinds in turn.
    Mixed,
}

use Kind::*;

pub const KINDS: [Kind; 10] =
    [Equality, Range, Set, Prefix, Conjunction, Or, Area, Suffix, Circle, Mixed];

pub struct Workload {
    random: StdRng,
    size: u32,
}

impl Workload {
    /// A workload for an index of `size` filters.
    pub fn new(size: u32) -> Self {
        Self { random: StdRng::seed_from_u64(1), size }
    }

    pub fn filters(&mut self, kind: Kind) -> Vec<Filter> {
        let parsed = |text: String| Filter::parse(&text).expect("generated filters are valid");
        (0..self.size as usize).map(|turn| self.text(kind, turn)).map(parsed).collect()
    }

    /// An item for filters of a kind. One for circles has only a place.
    pub fn item(&mut self, kind: Kind) -> Attributes {
        if matches!(kind, Circle) {
            return Attributes::new()
                .with("lat", 47.0 + self.degrees())
                .with("lon", 8.0 + 1.5 * self.degrees());
        }
        Attributes::new()
            .with("device", self.pick(1))
            .with("price", f64::from(self.pick(10)) + 0.5)
            .with("code", format!("c{}", self.pick(4)))
            .with("topic", format!("plant/{}/heat/{}", self.pick(1), self.pick(1)))
            .with("level", self.random.random_range(0..100))
            .with("x", self.coordinate())
            .with("y", self.coordinate())
    }

    fn degrees(&mut self) -> f64 {
        self.random.random_range(0.0..0.016 * f64::from(self.size).sqrt())
    }

    fn text(&mut self, kind: Kind, turn: usize) -> String {
        match kind {
            Equality => format!("device = {}", self.pick(1)),
            Range => {
                let low = self.pick(10);
                format!("price BETWEEN {low} AND {}", low + 10)
            }
            Set => {
                let codes = [(); 4].map(|()| format!("'c{}'", self.pick(4)));
                format!("code IN ({})", codes.join(", "))
            }
            Prefix => format!("topic LIKE 'plant/{}/%'", self.pick(1)),
            Conjunction => {
                let level = self.random.random_range(0..100);
                format!("{} AND level >= {level} AND topic LIKE 'plant/%'", self.text(Equality, 0))
            }
            Or => format!("{} OR code = 'c{}'", self.text(Equality, 0), self.pick(4)),
            Area => {
                let (x, y) = (self.coordinate(), self.coordinate());
                format!("x BETWEEN {x} AND {} AND y BETWEEN {y} AND {}", x + 9, y + 9)
            }
            Suffix => format!("topic LIKE '%/{}'", self.pick(1)),
            Circle => format!(
                "DISTANCE(lat, lon, {}, {}) < 1000",
                47.0 + self.degrees(),
                8.0 + 1.5 * self.degrees()
            ),
            Mixed => self.text(KINDS[turn % 6], 0),
        }
    }

    /// One of `per_filter` values for each filter.
    fn pick(&mut self, per_filter: u32) -> u32 {
        self.random.random_range(0..per_filter * self.size)
    }

    fn coordinate(&mut self) -> u32 {
        self.random.random_range(0..10 * self.size.isqrt())
    }
}
