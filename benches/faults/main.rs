//! Mobility and faults at full size, on real broker processes. Every item's number is checked.
//!
//! `cargo bench --bench faults` runs them all, in about eight minutes. Name some to run only those.

mod cluster;
#[path = "../../tests/overlay/gate.rs"]
mod gate;
mod mobility;
mod outages;
mod pressure;
mod stream;
#[path = "../../tests/support/mod.rs"]
mod support;

#[tokio::main]
async fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|name| !name.starts_with('-')).collect();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|chosen| chosen == name);
    if is_chosen("mobility") {
        mobility::run().await;
    }
    if is_chosen("outages") {
        outages::run().await;
    }
    if is_chosen("stall") {
        pressure::stall().await;
    }
    if is_chosen("churn") {
        pressure::churn().await;
    }
}
