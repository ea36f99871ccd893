//! Every algorithm and bound, against exhaustive search on small random cases.

use eddy_placement::{Algorithm, Network, PlanError, Problem, Unit};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

#[derive(Clone)]
struct Case {
    hops: Vec<Vec<f64>>,
    units: Vec<Unit>,
    capacity: u64,
    stores: usize,
    copies: usize,
    /// The broker that may hold nothing, if there is one.
    excluded: Option<usize>,
    problem: Result<Problem, PlanError>,
}

fn network(brokers: usize, links: &[(usize, usize)]) -> Result<Network, PlanError> {
    let mut neighbours = vec![Vec::new(); brokers];
    for &(a, b) in links {
        neighbours[a].push(b);
        neighbours[b].push(a);
    }
    Network::new(&neighbours)
}

impl Case {
    /// A third have sizes, a quarter uniform demand, and a fifth fewer stores than brokers.
    fn new(seed: u64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let brokers = random.random_range(1..=5);
        let mut links = Vec::from_iter((1..brokers).map(|to| (random.random_range(0..to), to)));
        links.push((random.random_range(0..brokers), random.random_range(0..brokers)));
        let largest = if seed.is_multiple_of(3) { 3 } else { 1 };
        let units = Vec::from_iter((0..random.random_range(1..=4)).map(|_| {
            let mut rates =
                Vec::from_iter((0..brokers).map(|_| random.random_range(-3..10).max(0)));
            if seed.is_multiple_of(4) {
                rates = vec![rates[0]; brokers];
            }
            let rates = rates.into_iter().map(f64::from).collect();
            Unit { size: random.random_range(1..=largest), rates }
        }));
        let capacity = random.random_range(1..=2 * u64::from(largest));
        let stores =
            if seed.is_multiple_of(5) { random.random_range(1..=brokers) } else { brokers };

        let mut hops = vec![vec![f64::INFINITY; brokers]; brokers];
        for (from, row) in hops.iter_mut().enumerate() {
            row[from] = 0.0;
            for &(a, b) in links.iter().cycle().take(brokers * links.len()) {
                (row[a], row[b]) = (row[a].min(row[b] + 1.0), row[b].min(row[a] + 1.0));
            }
        }
        let network = network(brokers, &links).unwrap();
        let problem = Problem::new(network, units.clone(), capacity, Some(stores));
        Self { hops, units, capacity, stores, copies: 1, excluded: None, problem }
    }

    /// The same with two copies of each unit, or without one of the brokers, or both.
    fn constrained(mut self, seed: u64) -> Self {
        let brokers = self.hops.len();
        self.copies = if seed % 7 < 5 { 2 } else { 1 };
        self.excluded = (seed % 7 > 2).then_some(seed as usize % brokers);
        let sites = Vec::from_iter((0..brokers).filter(|&broker| Some(broker) != self.excluded));
        self.problem =
            self.problem.and_then(|problem| problem.with_sites(&sites)?.with_copies(self.copies));
        self
    }

    /// The cost of a placement, given as a bit set of units for each broker. `None` if it breaks a
    /// constraint.
    fn cost(&self, held: &[u32]) -> Option<f64> {
        let units = || self.units.iter().enumerate();
        let size =
            |bits: &u32| units().map(|(n, u)| u64::from((bits >> n & 1) * u.size)).sum::<u64>();
        let used = held.iter().filter(|bits| **bits != 0).count();
        (used <= self.stores && held.iter().all(|bits| size(bits) <= self.capacity))
            .then_some(())?;
        self.excluded.is_none_or(|broker| held[broker] == 0).then_some(())?;
        let mut cost = 0.0;
        for (n, unit) in units() {
            (held.iter().filter(|bits| **bits >> n & 1 == 1).count() >= self.copies)
                .then_some(())?;
            for (rate, hops) in unit.rates.iter().zip(&self.hops) {
                let copies = hops.iter().zip(held).filter(|(_, bits)| **bits >> n & 1 == 1);
                cost += rate * copies.map(|(hops, _)| *hops).reduce(f64::min)?;
            }
        }
        Some(cost)
    }

    fn optimum(&self, held: &mut Vec<u32>) -> Option<f64> {
        if held.len() == self.hops.len() {
            return self.cost(held);
        }
        let choices = (0..1_u32 << self.units.len()).filter(|bits| {
            let held = self.units.iter().enumerate().filter(|(n, _)| bits >> n & 1 == 1);
            held.map(|(_, unit)| u64::from(unit.size)).sum::<u64>() <= self.capacity
        });
        let costs = choices.filter_map(|bits| {
            held.push(bits);
            (self.optimum(held), held.pop()).0
        });
        costs.reduce(f64::min)
    }
}

fn bits(placement: &[Vec<usize>]) -> Vec<u32> {
    placement.iter().map(|held| held.iter().map(|unit| 1 << unit).sum()).collect()
}

#[test]
fn every_plan_keeps_the_rules_and_every_bound_is_below_the_optimum() {
    let (mut possible, mut optimal) = (0, 0);
    for seed in 0..400 {
        let case = if seed < 200 { Case::new(seed) } else { Case::new(seed).constrained(seed) };
        let optimum = case.optimum(&mut Vec::new());
        for (name, algorithm) in Algorithm::ALL {
            let plan = case.problem.clone().and_then(|problem| problem.plan(algorithm, seed));
            assert_eq!(plan.is_ok(), optimum.is_some(), "seed {seed}, {name}: {plan:?}");
            let (Ok(plan), Some(optimum)) = (plan, optimum) else { continue };
            assert_eq!(case.cost(&bits(&plan.placement)), Some(plan.cost), "seed {seed}, {name}");
            assert!(plan.lower_bound.unwrap_or(0.0) <= optimum + 1e-6, "seed {seed}, {name}");
            if algorithm == Algorithm::Best {
                assert!(plan.lower_bound.is_some_and(|bound| bound <= plan.cost), "seed {seed}");
                (possible, optimal) = (possible + 1, optimal + u32::from(plan.cost == optimum));
            }
        }
    }
    assert!(possible > 100 && optimal * 100 >= possible * 95, "{optimal} of {possible}");
}

#[test]
fn holistic_and_cooperative_managers_stop_where_no_replacement_gains() {
    let mut tried = 0;
    for case in (0..300).filter(|seed| seed % 3 > 0 && seed % 5 > 0).map(Case::new) {
        let Ok(problem) = &case.problem else { continue };
        for algorithm in [Algorithm::Cooperative, Algorithm::Holistic, Algorithm::HolisticAll] {
            let plan = problem.plan(algorithm, 0).unwrap();
            for (broker, change) in (0..case.hops.len()).flat_map(|b| (0..16).map(move |c| (b, c)))
            {
                let mut held = bits(&plan.placement);
                held[broker] = held[broker] & !(1 << (change / 4)) | 1 << (change % 4);
                let cost = case.cost(&held);
                assert!(cost.is_none_or(|cost| cost >= plan.cost), "{algorithm:?}: {held:?}");
                tried += u32::from(cost.is_some());
            }
        }
    }
    assert!(tried > 1000);
}

#[test]
fn myopic_managers_stop_where_no_replacement_helps_their_own_clients() {
    let mut tried = 0;
    for case in (0..300).filter(|seed| seed % 3 > 0 && seed % 5 > 0).map(Case::new) {
        let Ok(problem) = &case.problem else { continue };
        let held = bits(&problem.plan(Algorithm::Myopic, 0).unwrap().placement);
        for (broker, change) in (0..held.len()).flat_map(|b| (0..16).map(move |c| (b, c))) {
            let mut own = case.clone();
            for unit in &mut own.units {
                unit.rates.iter_mut().enumerate().for_each(|(at, r)| *r *= f64::from(at == broker));
            }
            let mut other = held.clone();
            other[broker] = held[broker] & !(1 << (change / 4)) | 1 << (change % 4);
            assert!(own.cost(&other).is_none_or(|cost| Some(cost) >= own.cost(&held)), "{held:?}");
            tried += u32::from(own.cost(&other).is_some());
        }
    }
    assert!(tried > 300);
}

#[test]
fn on_a_ring_that_its_items_divide_the_bound_is_met() {
    // Each of three items has four copies, and each copy serves two neighbours a hop away.
    let ring = network(12, &Vec::from_iter((0..12).map(|at| (at, (at + 1) % 12)))).unwrap();
    let problem =
        Problem::new(ring, vec![Unit { size: 1, rates: vec![1.0; 12] }; 3], 1, None).unwrap();
    assert_eq!(problem.plan(Algorithm::Random, 0).unwrap().lower_bound, Some(24.0));
    assert_eq!(problem.plan(Algorithm::Best, 0).unwrap().cost, 24.0);
}

#[test]
fn a_seed_fixes_the_plan() {
    let problem = Case::new(7).problem.unwrap();
    for (_, algorithm) in Algorithm::ALL {
        assert_eq!(problem.plan(algorithm, 3), problem.plan(algorithm, 3));
    }
}

#[test]
fn what_cannot_be_planned_is_named() {
    assert_eq!(network(3, &[(0, 1)]).unwrap_err(), PlanError::Disconnected);
    let plan = |sizes: &[u32], rate| {
        let units = sizes.iter().map(|&size| Unit { size, rates: vec![rate; 2] }).collect();
        Problem::new(network(2, &[(0, 1)])?, units, 3, None)?.plan(Algorithm::Best, 0)
    };
    assert_eq!(plan(&[1; 7], 1.0), Err(PlanError::NoRoom { needed: 7, stores: 2, capacity: 3 }));
    assert_eq!(plan(&[2; 3], 1.0), Err(PlanError::DoesNotPack(3)));
    for rate in [-1.0, f64::NAN, f64::MAX] {
        assert_eq!(plan(&[1], rate), Err(PlanError::BadUnit(0)));
    }
    assert_eq!(plan(&[], 1.0).unwrap().cost, 0.0);
}
