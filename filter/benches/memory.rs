//! How many bytes of heap a filter and its place in the index take. This is a program of its own,
//! because counting allocations would slow the timed benchmarks.

mod workload;

use eddy_filter::{AttributeIndex, Attributes, FilterIndex};

use self::workload::{KINDS, Workload};

const FILTERS: u32 = 100_000;
const ITEMS: u32 = 4096;

/// What `build` makes, and the bytes that it holds for each of `count` parts.
fn measured<T>(count: u32, build: impl FnOnce() -> T) -> (T, i64) {
    let mut built = None;
    let heap = allocation_counter::measure(|| built = Some(build()));
    (built.expect("the closure has run"), heap.bytes_current / i64::from(count))
}

fn main() {
    let mut workload = Workload::new(FILTERS);
    for kind in KINDS {
        let (filters, parsed) = measured(FILTERS, || workload.filters(kind));
        let (_, indexed) =
            measured(FILTERS, || FilterIndex::from_iter((0_u64..).zip(filters.clone())));
        println!("{kind:?}: {parsed} bytes a filter, and {indexed} more in the index");
    }
    let items: Vec<_> = (0..ITEMS).map(|_| workload.item(workload::Kind::Mixed)).collect();
    let (_, indexed) =
        measured(ITEMS, || AttributeIndex::build(items.iter().map(Attributes::view)));
    println!("AttributeIndex: {indexed} bytes an item of {} attributes", items[0].view().len());
}
