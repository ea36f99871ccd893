//! The simulator on one core: broker events a second, and how time grows with a script's length.
//! Run it with `cargo bench --bench simulator`. With `EDDY_PUBLIC_DATA` set, it goes on to Kdl.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use eddy_lab::Script;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    for (script, seconds) in [("stream", 20), ("schemes", 400), ("churn", 60)] {
        run(script, seconds, &[])?;
        run(script, 10 * seconds, &[])?;
    }
    if let Ok(data) = std::env::var("EDDY_PUBLIC_DATA") {
        let (kdl, skype) =
            (format!("{data}/zoo/graphml/Kdl.graphml"), format!("{data}/traces/SKYPE.avt"));
        for seconds in [1, 25, 250] {
            run("trace", seconds, &[("topology", &kdl), ("trace", &skype), ("scale", "10000")])?;
        }
    }
    Ok(())
}

/// The time is that of the whole run: forming the overlay, the script, and the verdict.
fn run(name: &str, seconds: u32, variables: &[(&str, &str)]) -> Result<()> {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("config/scripts/{name}.eddy"));
    let mut variables = BTreeMap::from_iter(variables.iter().map(|&(k, v)| (k.into(), v.into())));
    variables.insert("length".into(), format!("{seconds}s"));
    let script = Script::load(&file, &variables, 0)?;

    let began = Instant::now();
    let summary = script.simulate(&mut |_| {})?.summary;
    let (took, events) = (began.elapsed(), summary.broker_events.unwrap_or_default());
    println!(
        "{name:8} {seconds:5} s on {:3} brokers: {events:9} events in {took:7.2?}, {:7.0} a second; peak {}",
        summary.brokers,
        events as f64 / took.as_secs_f64(),
        peak_memory()?,
    );
    summary.verdict.breaches.first().map_or(Ok(()), |breach| Err(breach.as_str().into()))
}

/// The peak memory of this process so far.
fn peak_memory() -> Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    Ok(format!("{} MiB", line.trim().trim_end_matches(" kB").parse::<u64>()? >> 10))
}
