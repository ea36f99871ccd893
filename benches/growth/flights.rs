//! Flights, and filters over them.

use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

#[derive(serde::Deserialize)]
pub struct Flight {
    pub origin: String,
    pub destination: String,
    pub delay: i64,
    pub distance: i64,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    /// An origin, a least delay, and a range of distances.
    Conjunctions,
    /// The last two alone.
    Ranges,
    /// The start of an origin in place of the whole.
    Prefixes,
    /// A conjunction on the origin, or another on the destination.
    Alternatives,
}

/// The flights in a file, or else 20,000 generated among 220 airports, of which a few are far
/// busier than the rest.
pub fn load(file: Option<&Path>) -> std::io::Result<Vec<Flight>> {
    if let Some(file) = file {
        return Ok(serde_json::from_slice(&std::fs::read(file)?)?);
    }
    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut code = |_| String::from_iter([(); 3].map(|()| random.random_range('A'..='Z')));
    let airports = Vec::from_iter((0..220).map(&mut code));
    let mut skewed = |scale: f64, power| (scale * random.random::<f64>().powi(power)) as i64;
    let flight = |_| Flight {
        origin: airports[skewed(220.0, 3) as usize].clone(),
        destination: airports[skewed(220.0, 3) as usize].clone(),
        delay: skewed(200.0, 12) - 10,
        distance: 100 + skewed(2400.0, 3),
    };
    Ok((0..20_000).map(flight).collect())
}

/// Filters in the syntax that Eddy and the `a-tree` crate share, apart from `LIKE`.
pub fn filters(kind: Kind, flights: &[Flight], count: usize) -> Vec<String> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let filter = |_| {
        let Flight { origin, destination, .. } = flights.choose(&mut random).expect("a flight");
        let mut ranges = || {
            let (delay, low) = (random.random_range(0..180), random.random_range(0..2500));
            let high = low + random.random_range(50..500);
            format!("delay > {delay} and distance >= {low} and distance <= {high}")
        };
        match kind {
            Kind::Conjunctions => format!("origin = '{origin}' and {}", ranges()),
            Kind::Ranges => ranges(),
            Kind::Prefixes => format!("origin like '{origin:.2}%' and {}", ranges()),
            Kind::Alternatives => format!(
                "(origin = '{origin}' and {}) or (destination = '{destination}' and {})",
                ranges(),
                ranges()
            ),
        }
    };
    (0..count).map(filter).collect()
}
