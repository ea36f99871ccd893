//! How time and memory grow, each case at one size and at ten times that.
//!
//! `cargo bench --bench growth` runs them all. Name some to run only those.

#[expect(dead_code, reason = "the faults bench uses the rest")]
#[path = "../faults/cluster.rs"]
mod cluster;
mod control;
#[expect(dead_code, reason = "the peers' bench uses the rest")]
mod flights;
mod memory;
#[expect(dead_code, reason = "the faults bench uses the rest")]
#[path = "../faults/stream.rs"]
mod stream;
mod subscriptions;
#[path = "../../tests/support/mod.rs"]
mod support;

#[tokio::main]
async fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|name| !name.starts_with('-')).collect();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name);
    for scale in [1, 10] {
        if is_chosen("subscriptions") {
            subscriptions::forward(10_000 * scale).await;
            subscriptions::uncover(10_000 * scale).await;
        }
        if is_chosen("idle") {
            memory::idle_clients(1000 * scale).await;
        }
        if is_chosen("load") {
            memory::sustained_load(3_000_000 * scale as u64).await;
        }
        if is_chosen("control") {
            control::after_a_link_fails(75 * scale);
        }
    }
}
