//! The steps that each workload expands into, against what its distribution predicts.

use std::collections::BTreeMap;

use super::Script;
use crate::client::Call;
use crate::step::{BrokerChange, LinkChange, Step};

/// Each call's time in seconds, and its client's name.
fn calls(script: &Script) -> impl Iterator<Item = (f64, &str, &Call)> {
    script.steps.iter().filter_map(|(time, step)| match step {
        Step::Client(client, call) => Some((time.as_secs_f64(), &*script.clients[*client], call)),
        _ => None,
    })
}

/// Each request's time, client and topic.
fn requests(script: &Script) -> Vec<(f64, &str, usize)> {
    let topic = |text: &str| text.rsplit(' ').next().unwrap().parse().unwrap();
    let requests = calls(script).filter_map(|(time, client, call)| match call {
        Call::Request(filter, _) => Some((time, client, topic(filter.text()))),
        _ => None,
    });
    requests.collect()
}

/// The mean and the variance of how many fall in each second.
fn per_second(times: impl Iterator<Item = f64>, seconds: usize) -> (f64, f64) {
    let mut counts = vec![0.0; seconds];
    times.for_each(|time| counts[time as usize] += 1.0);
    let mean = counts.iter().sum::<f64>() / seconds as f64;
    (mean, counts.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / seconds as f64)
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() < tolerance, "{value} is not near {expected}");
}

#[test]
fn publishers_are_a_poisson_process() {
    let script = Script::of("topology ring 4\n0s publishers rate 20\n2000s end");
    let publications = calls(&script).filter(|(.., call)| matches!(call, Call::Publish(_)));
    let (mean, variance) = per_second(publications.map(|(time, ..)| time), 2000);
    assert_near(mean, 20.0, 0.02);
    assert_near(variance, 20.0, 0.1);
    assert_eq!(script.clients.len(), 4);
}

#[test]
fn one_workload_does_not_change_the_steps_of_another() {
    let [slow, fast] = [1, 9].map(|rate| {
        Script::of(&format!(
            "topology ring 4\n0s publishers rate {rate}\n0s requests rate 9\n9s end"
        ))
    });
    assert!(requests(&slow).len() > 50 && requests(&slow) == requests(&fast));
}

/// In the queue M/M/∞ the number present is Poisson, with the intensity as its mean.
#[test]
fn subscribers_are_born_and_die_at_their_topics_intensity() {
    let script = Script::of(
        "topology line 1\n0s subscribers intensity 2 stay 3s topics 4 zipf 1\n40000s end",
    );
    for (topic, intensity) in [("topic = 1", 2.0), ("topic = 4", 0.5_f64)] {
        let (mut present, mut last, mut total, mut empty) = (0.0, 0.0, 0.0, 0.0);
        for (time, _, call) in calls(&script) {
            total += present * (time - last);
            empty += if present == 0.0 { time - last } else { 0.0 };
            last = time;
            match call {
                Call::Subscribe(filter) if filter.text() == topic => present += 1.0,
                Call::Unsubscribe(Some(filter)) if filter.text() == topic => present -= 1.0,
                _ => {}
            }
        }
        assert_near(total / last, intensity, 0.05);
        assert_near(empty / last, (-intensity).exp(), 0.06);
    }
}

#[test]
fn popularity_follows_zipfs_law() {
    let script = Script::of("topology line 1\n0s requests rate 1000 topics 10 zipf 0.8\n100s end");
    let (requests, weight) = (requests(&script), |topic: usize| (topic as f64).powf(-0.8));
    for topic in 1..=10 {
        let count = requests.iter().filter(|request| request.2 == topic).count() as f64;
        assert_near(count, 1e5 * weight(topic) / (1..=10).map(weight).sum::<f64>(), 0.05);
    }
}

#[test]
fn a_region_is_a_run_of_neighbours_whose_size_follows_the_locality() {
    for (locality, size) in [(0, 6), (1, 8)] {
        let workload = format!("requests rate 100 topics 9 zipf -10/10 locality {locality}");
        let script = Script::of(&format!("topology line 12\n0s {workload}\n5s end"));
        let contrary = requests(&script).into_iter().filter(|&(.., topic)| topic == 9);
        let mut brokers: Vec<u8> =
            Vec::from_iter(contrary.map(|(_, name, _)| name[2..].parse().unwrap()));
        brokers.sort_unstable();
        brokers.dedup();
        assert_eq!(brokers, Vec::from_iter(brokers[0]..brokers[0] + size));
    }
}

/// In a Hawkes process the variance of a count is its mean over (1 - offspring)².
#[test]
fn clustered_requests_keep_their_rate_and_come_in_bursts_at_one_place() {
    let workload = "requests rate 20 topics 1000000 clustered 0.5 spread 0.000001";
    let script = Script::of(&format!("topology line 5\n0s {workload}\n2000s end"));
    let requests = requests(&script);
    let (mean, variance) = per_second(requests.iter().map(|(time, ..)| *time), 2000);
    assert_near(mean, 20.0, 0.03);
    assert_near(variance, 80.0, 0.15);
    let mut last_places = BTreeMap::new();
    let repeats =
        requests.iter().filter(|(_, at, topic)| last_places.insert(topic, at) == Some(at));
    assert_near(repeats.count() as f64, requests.len() as f64 / 2.0, 0.03);
}

#[test]
fn a_client_that_roams_nearby_goes_from_neighbour_to_neighbour() {
    let script =
        Script::of("topology ring 9\n0s a attach b4\n0s a roam every 2s away 1s nearby\n3000s end");
    let brokers = Vec::from_iter(calls(&script).filter_map(|(.., call)| match call {
        Call::Attach(brokers) => Some(brokers[0]),
        _ => None,
    }));
    assert_near(brokers.len() as f64, 1000.0, 0.08);
    assert!(brokers.windows(2).all(|pair| [1, 8].contains(&pair[0].abs_diff(pair[1]))));
    assert_eq!(calls(&script).count(), 2 * brokers.len() - 1);
}

#[test]
fn churn_fails_only_what_is_up_and_brings_it_all_back() {
    let script = Script::of(
        "topology ring 5
        0s churn links every 1s down 2s
        0s churn brokers every 1s down 2s except b0
        0s requests rate 10
        300s end",
    );
    let (mut links, mut brokers, mut failures) = ([true; 5], [true; 5], 0);
    for (_, step) in &script.steps {
        let (was_up, is_up) = match *step {
            Step::Link(link, change) => (&mut links[link], change == LinkChange::Up),
            Step::Broker(0, _) => panic!("b0 is excepted"),
            Step::Broker(broker, change) => (&mut brokers[broker], change == BrokerChange::Start),
            Step::Client(client, _) => {
                assert!(brokers[script.clients[client][2..].parse::<usize>().unwrap()]);
                continue;
            }
        };
        assert_ne!(std::mem::replace(was_up, is_up), is_up);
        failures += u32::from(!is_up);
    }
    assert!(failures > 450 && links == [true; 5] && brokers == [true; 5], "{failures}");
}
