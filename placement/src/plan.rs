//! The algorithms by name, and what each is made of.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::bound::{lagrangian, regular};
use crate::managers::{ManagerAlgorithm, converge};
use crate::modified_greedy::{self, Turns};
use crate::working_placement::WorkingPlacement;
use crate::{PlanError, Problem, annealing, baselines, sites};

/// A way to place copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// Greedy, then annealed. It also works out a lower bound.
    #[default]
    Best,
    /// The modified greedy algorithm, with units taking their copies one after another (thesis 3.4.3).
    Sequential,
    /// The same, with units taking them in weighted rounds (3.4.5).
    WeightedRoundRobin,
    /// From a random start, the best replacement of the whole overlay, again and again (4.4.1).
    Cooperative,
    /// From a random start, each broker in turn makes its best replacement (4.4.2).
    Holistic,
    /// Likewise, but all its replacements at once (4.4.3).
    HolisticAll,
    /// As holistic, but each broker counts only its own clients (4.4.4).
    Myopic,
    /// Each broker keeps what its own clients ask for most.
    Local,
    /// Copies are placed at random.
    Random,
    /// The copy that saves most, again and again.
    Greedy,
}

impl Algorithm {
    /// Each, with its name on the command line.
    pub const ALL: [(&str, Self); 10] = [
        ("best", Self::Best),
        ("sequential", Self::Sequential),
        ("weighted-round-robin", Self::WeightedRoundRobin),
        ("cooperative", Self::Cooperative),
        ("holistic", Self::Holistic),
        ("holistic-all", Self::HolisticAll),
        ("myopic", Self::Myopic),
        ("local", Self::Local),
        ("random", Self::Random),
        ("greedy", Self::Greedy),
    ];
}

/// Where the copies go.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// Each broker's units, in order. Every unit is somewhere.
    pub placement: Vec<Vec<usize>>,
    /// See [`Problem::cost`].
    pub cost: f64,
    /// No placement costs less. [`Algorithm::Best`] always has one, and the others do when every
    /// broker asks for each unit equally often.
    pub lower_bound: Option<f64>,
}

impl Problem {
    /// Places the units.
    ///
    /// # Errors
    ///
    /// If their sizes are unequal, and no way was found to pack them.
    pub fn plan(&self, algorithm: Algorithm, seed: u64) -> Result<Plan, PlanError> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (mut working, mut bound) =
            (WorkingPlacement::new(self, sites::choose(self)), regular::bound(self));
        let mut manage = |working: &mut WorkingPlacement<'_>, manager_algorithm| {
            baselines::random(working, &mut random).map(|()| converge(working, manager_algorithm))
        };
        match algorithm {
            Algorithm::Best => {
                let own = best(&mut working, &mut random)?;
                bound = Some(own.max(bound.unwrap_or(own)));
            }
            Algorithm::Sequential => working = modified_greedy::plan(self, Turns::Sequential)?,
            Algorithm::WeightedRoundRobin => {
                working = modified_greedy::plan(self, Turns::WeightedRoundRobin)?;
            }
            Algorithm::Cooperative => manage(&mut working, ManagerAlgorithm::Cooperative)?,
            Algorithm::Holistic => manage(&mut working, ManagerAlgorithm::Holistic)?,
            Algorithm::HolisticAll => manage(&mut working, ManagerAlgorithm::HolisticAll)?,
            Algorithm::Myopic => manage(&mut working, ManagerAlgorithm::Myopic)?,
            Algorithm::Local => baselines::local(&mut working)?,
            Algorithm::Random => baselines::random(&mut working, &mut random)?,
            Algorithm::Greedy => baselines::greedy(&mut working)?,
        }
        let cost = working.cost();
        // Rounding can put the bound of a perfect plan a hair above its cost.
        let trimmed =
            |bound: f64| if (bound - cost).abs() <= self.rate() * 1e-9 { cost } else { bound };
        Ok(Plan { placement: working.placement(), cost, lower_bound: bound.map(trimmed) })
    }
}

/// Runs [`Algorithm::Best`]. Returns the lower bound, which another thread computes meanwhile.
fn best(
    working: &mut WorkingPlacement<'_>,
    random: &mut Xoshiro256PlusPlus,
) -> Result<f64, PlanError> {
    baselines::greedy(working)?;
    converge(working, ManagerAlgorithm::HolisticAll);
    let start = working.clone();
    let bound = std::thread::scope(|scope| {
        let bound = scope.spawn(|| lagrangian::bound(&start));
        annealing::anneal(working, random);
        converge(working, ManagerAlgorithm::HolisticAll);
        bound.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    if start.cost() <= working.cost() {
        *working = start;
    }
    for site in working.sites.clone() {
        for unit in working.held(site).to_vec() {
            if working.has_spare(unit) && working.worth(site, unit) == 0.0 {
                working.remove(site, unit);
            }
        }
    }
    Ok(bound)
}
