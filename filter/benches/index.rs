//! How long the filter index takes to match, change and answer covering questions.

mod workload;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Bencher, Criterion};
use eddy_filter::{Attributes, Filter, FilterIndex};

use self::workload::{KINDS, Kind, Workload};

const MOST_FILTERS: u32 = 100_000;
/// Enough items that a large index is not searched along a few paths that stay in the cache.
const ITEMS: usize = 4096;

struct Fixture {
    name: String,
    filters: Vec<Filter>,
    index: FilterIndex<usize>,
    items: Vec<Attributes>,
    /// More filters of the same kind, which are not in the index.
    unindexed: Vec<Filter>,
}

impl Fixture {
    fn new(kind: Kind, size: u32) -> Self {
        let mut workload = Workload::new(size);
        let filters = workload.filters(kind);
        Self {
            name: format!("{kind:?}/{size}").to_lowercase(),
            index: filters.iter().cloned().enumerate().collect(),
            filters,
            items: (0..ITEMS).map(|_| workload.item(kind)).collect(),
            unindexed: workload.filters(kind),
        }
    }

    fn matching(&self, criterion: &mut Criterion) {
        let mut found = Vec::new();
        criterion.bench_function(&format!("matching/{}", self.name), |bencher| {
            in_turn(bencher, &self.items, |item| {
                found.clear();
                self.index.matching(item.view(), &mut found);
                found.len()
            });
        });
    }

    fn scan(&self, criterion: &mut Criterion) {
        criterion.bench_function(&format!("scan/{}", self.name), |bencher| {
            in_turn(bencher, &self.items, |item| {
                self.filters.iter().filter(|filter| filter.matches(item)).count()
            });
        });
    }

    fn subscribing(&mut self, criterion: &mut Criterion) {
        let Self { name, index, unindexed, .. } = self;
        criterion.bench_function(&format!("parse/{name}"), |bencher| {
            in_turn(bencher, unindexed, |filter| Filter::parse(filter.text()));
        });
        criterion.bench_function(&format!("insert_remove/{name}"), |bencher| {
            in_turn(bencher, unindexed, |filter| {
                index.insert(usize::MAX, filter.clone());
                index.remove(usize::MAX)
            });
        });
        criterion.bench_function(&format!("find_covering/{name}"), |bencher| {
            in_turn(bencher, unindexed, |filter| index.find_covering(filter));
        });
        criterion.bench_function(&format!("covered_by/{name}"), |bencher| {
            in_turn(bencher, unindexed, |filter| index.covered_by(filter));
        });
    }
}

/// Times `call` on one input after another.
fn in_turn<I, O>(bencher: &mut Bencher<'_>, inputs: &[I], mut call: impl FnMut(&I) -> O) {
    let mut inputs = inputs.iter().cycle();
    bencher.iter(|| inputs.next().map(|input| call(black_box(input))));
}

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
        .sample_size(20)
        .nresamples(2000)
        .configure_from_args();
    for size in [1, 3, 10, 1000, MOST_FILTERS] {
        let fixture = Fixture::new(Kind::Mixed, size);
        fixture.scan(&mut criterion);
        if size < MOST_FILTERS {
            fixture.matching(&mut criterion);
        }
    }
    Fixture::new(Kind::Circle, 1).matching(&mut criterion);
    for kind in KINDS {
        let mut fixture = Fixture::new(kind, MOST_FILTERS);
        fixture.matching(&mut criterion);
        fixture.subscribing(&mut criterion);
    }
    criterion.final_summary();
}
