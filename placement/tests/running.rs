//! What running brokers use: routes against exhaustive search, and managers against plain sums.

use eddy_placement::{
    Holding, Manager, ManagerAlgorithm, PlacementInput, RouteQuery, WeightedGraph,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

type Links = Vec<Vec<(usize, u64)>>;

fn links_of(brokers: usize, pairs: impl IntoIterator<Item = (usize, usize, u64)>) -> Links {
    let mut links = Links::from_iter((0..brokers).map(|_| Vec::new()));
    for (a, b, cost) in pairs {
        if a != b && links[a].iter().all(|(far, _)| *far != b) {
            links[a].push((b, cost));
            links[b].push((a, cost));
        }
    }
    links
}

/// A tree with some links across. In a third of them, links have unequal costs.
fn random_links(random: &mut impl Rng) -> Links {
    let brokers = random.random_range(2..=9);
    let dearest = if random.random_ratio(1, 3) { 5 } else { 1 };
    let pair = |number: usize| {
        let to = if number < brokers { number } else { random.random_range(1..brokers) };
        (random.random_range(0..to), to, random.random_range(1..=dearest))
    };
    links_of(brokers, (1..2 * brokers).map(pair))
}

/// The expected cost of every simple path that goes on from `visited`, as equation 6.1 sums it.
fn all_paths(query: &RouteQuery<'_>, visited: &mut Vec<(usize, u64)>) -> Vec<(Vec<usize>, f64)> {
    let (at, so_far) = visited[visited.len() - 1];
    if query.stores.contains(&at) {
        let chance =
            |broker: usize| if broker == at { 1.0 } else { query.chances[broker].unwrap_or(0.0) };
        let term = |place: usize| {
            let missed = visited[1..place].iter().map(|&(broker, _)| 1.0 - chance(broker));
            visited[place].1 as f64 * chance(visited[place].0) * missed.product::<f64>()
        };
        let path = visited[1..].iter().map(|&(broker, _)| broker).collect();
        return vec![(path, (1..visited.len()).map(term).sum())];
    }
    let mut paths = Vec::new();
    for &(far, cost) in &query.atlas.links()[at] {
        if visited.iter().all(|(broker, _)| *broker != far) {
            visited.push((far, so_far + cost));
            paths.extend(all_paths(query, visited));
            visited.pop();
        }
    }
    paths
}

#[test]
fn a_route_is_a_simple_path_within_a_thousandth_of_the_best_of_them_all() {
    let mut detours = 0;
    for seed in 0..3000 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let atlas = &WeightedGraph::new(random_links(&mut random));
        let brokers = atlas.links().len();
        let stores = [0, random.random_range(0..brokers) * (seed as usize % 2)];
        let chance = |_| Some(random.random_range(-0.5..1.1f64).clamp(0.0, 1.0));
        let chances = &Vec::from_iter((0..brokers).map(chance));
        let (query, from) = (RouteQuery { atlas, stores: &stores, chances }, brokers - 1);

        let (route, paths) = (query.route(from), all_paths(&query, &mut vec![(from, 0)]));
        let (_, cost) = paths.iter().find(|(path, _)| *path == route.path).expect("it is simple");
        let least = paths.iter().map(|(_, cost)| *cost).fold(f64::MAX, f64::min);
        assert!((route.cost - cost).abs() < 1e-9 && route.cost * 0.999 <= least, "seed {seed}");
        assert!(route.lower_bound <= least + 1e-9, "seed {seed}");
        detours += usize::from(paths.iter().any(|(path, _)| path.len() < route.path.len()));
    }
    assert!(detours > 100, "{detours}");
}

#[test]
fn a_good_cache_draws_a_route_unless_it_is_a_dead_end_or_behind_a_broker_that_takes_no_part() {
    // The store is 2. The long way round is by 3, 4 and 5, and 6 hangs off 1.
    let pairs = [(0, 1), (1, 2), (0, 3), (3, 4), (4, 5), (5, 2), (1, 6)];
    let atlas = &WeightedGraph::new(links_of(7, pairs.map(|(a, b)| (a, b, 1))));
    let path = |changes: &[(usize, Option<f64>)]| {
        let mut chances = [Some(0.0); 7];
        changes.iter().for_each(|&(broker, chance)| chances[broker] = chance);
        RouteQuery { atlas, stores: &[2], chances: &chances }.route(0).path
    };
    assert_eq!(path(&[(3, Some(0.6))]), [1, 2]);
    assert_eq!(path(&[(3, Some(0.7))]), [3, 4, 5, 2]);
    assert_eq!(path(&[(6, Some(1.0))]), [1, 2]);
    assert_eq!(path(&[(3, Some(0.6)), (4, Some(0.9))]), [3, 4, 5, 2]);
    let ring = &WeightedGraph::new(links_of(9, (0..9).map(|at| (at, (at + 1) % 9, 1))));
    let mut chances = [Some(0.0); 9];
    (chances[8], chances[7]) = (Some(0.99), None);
    assert_eq!(RouteQuery { atlas: ring, stores: &[2], chances: &chances }.route(0).path, [1, 2]);
}

fn exact(algorithm: ManagerAlgorithm, broker: usize, capacity: u64) -> Manager {
    Manager { manner: algorithm, broker, capacity, margin: 0.0, seconds: f64::INFINITY }
}

/// What the demand of some brokers costs, if broker 0 has these units.
fn cost(links: &Links, units: &[PlacementInput], held: &[usize], askers: usize) -> f64 {
    let of_unit = |(number, unit): (usize, &PlacementInput)| {
        let mut far = vec![u64::MAX / 2; links.len()];
        unit.elsewhere
            .iter()
            .chain(held.contains(&number).then_some(&0))
            .for_each(|&at| far[at] = 0);
        for at in (0..links.len()).cycle().take(links.len().pow(2)) {
            far[at] = links[at].iter().map(|&(to, cost)| far[to] + cost).fold(far[at], u64::min);
        }
        unit.rates[..askers].iter().map(|&(asker, rate)| rate * far[asker] as f64).sum::<f64>()
    };
    units.iter().enumerate().map(of_unit).sum()
}

#[test]
fn a_manager_makes_the_best_change_that_its_algorithm_allows_and_keeps_last_copies() {
    const UNITS: usize = 6;
    for seed in 0..600 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let links = random_links(&mut random);
        let (brokers, capacity) = (links.len(), random.random_range(1..=4));
        let units = Vec::from_iter((0..UNITS).map(|number| PlacementInput {
            size: 1,
            rates: (0..brokers).map(|at| (at, random.random_range(0..9).into())).collect(),
            elsewhere: match number < capacity && random.random_bool(0.3) {
                true => Vec::new(),
                false => vec![random.random_range(1..brokers), random.random_range(1..brokers)],
            },
            here: if number < capacity { Holding::Movable } else { Holding::Absent },
        }));
        let algorithm =
            [ManagerAlgorithm::Holistic, ManagerAlgorithm::HolisticAll, ManagerAlgorithm::Myopic]
                [seed as usize % 3];
        let most_new = if algorithm == ManagerAlgorithm::HolisticAll { UNITS } else { 1 };
        let is_allowed = |held: &Vec<usize>| {
            let has_last = |unit| held.contains(&unit) || !units[unit].elsewhere.is_empty();
            let new = held.iter().filter(|&&unit| unit >= capacity).count();
            held.len() == capacity && new <= most_new && (0..UNITS).all(has_last)
        };
        let askers = if algorithm == ManagerAlgorithm::Myopic { 1 } else { brokers };
        let cost = |held: Vec<usize>| cost(&links, &units, &held, askers);
        let all = (0..1 << UNITS).map(|bits| (0..UNITS).filter(|n| bits >> n & 1 == 1).collect());
        let least = all.filter(is_allowed).map(cost).fold(f64::MAX, f64::min);

        let (mut held, mut gain) = (Vec::from_iter(0..capacity), 0.0);
        let before = cost(held.clone());
        let graph = WeightedGraph::new(links.clone());
        if let Some(change) = exact(algorithm, 0, capacity as u64).propose(&graph, &units) {
            held.retain(|unit| !change.going.contains(unit));
            held.extend(change.coming);
            gain = change.gain.into();
        }
        assert!(is_allowed(&held), "seed {seed}");
        assert_eq!((cost(held), gain), (least, before - least), "seed {seed}");
    }
}

#[test]
fn a_small_or_uncertain_gain_moves_nothing_and_an_overfull_broker_sheds_what_it_may() {
    let graph = WeightedGraph::new(links_of(2, [(0, 1, 1)]));
    let unit =
        |rate, here| PlacementInput { size: 2, rates: vec![(0, rate)], elsewhere: vec![1], here };
    let change = |manager: Manager, units: &[PlacementInput]| {
        manager.propose(&graph, units).map(|change| (change.going, change.coming))
    };
    let (plain, swap) = (exact(ManagerAlgorithm::Holistic, 0, 2), Some((vec![0], vec![1])));
    let close = [unit(10.0, Holding::Movable), unit(10.9, Holding::Absent)];
    assert_eq!(change(plain, &close), swap);
    assert_eq!(change(Manager { margin: 0.1, ..plain }, &close), None);
    assert_eq!(change(Manager { seconds: 10.0, ..plain }, &close), None);
    assert_eq!(change(Manager { seconds: 100.0, ..plain }, &close), swap);

    let crowded = [Holding::Fixed, Holding::Movable, Holding::Movable].into_iter().zip(1..);
    let crowded = Vec::from_iter(crowded.map(|(here, rate)| unit(rate.into(), here)));
    assert_eq!(change(Manager { capacity: 5, ..plain }, &crowded), Some((vec![1], vec![])));
    assert_eq!(change(Manager { capacity: 0, ..plain }, &crowded), Some((vec![1, 2], vec![])));
}
