//! `eddy status`

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use eddy_client::status::{
    self, AbsentBroker, AdvertisementStatus, CarriedDetails, CertificateDetails, CopyDetails,
    Details, DiskDetails, FileDetails, Hole, LinkDetails, LinkStatus, ManagerStatus, RoutesStatus,
    StoreStatus,
};

use eddy_protocol::latest;

use crate::connect::Brokers;
use crate::outcome::Outcome;
use crate::output::Printer;
use crate::terminal::{Escaped, count, table};

/// Show one broker's links, tables and cache, and the overlay as it sees it
#[derive(Args)]
#[command(after_help = "Example:\n  eddy status --broker 127.0.0.1:7441 --json")]
pub struct Status {
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Status {
    pub async fn run(self) -> Outcome {
        let client = self.brokers.connect().await?;
        let (status, details) = client.status_with_details().await?;
        client.close().await?;
        let mut printer = Printer::new(self.json);
        if printer.is_json() {
            printer.json_line(&details.merged_with(&status))?;
            return Ok(printer.flush()?);
        }
        let mut out = io::stdout().lock();
        write_summary(&mut out, &status, &details)?;
        if !status.links.is_empty() {
            write_links(&mut out, &status.links)?;
            write_paths(&mut out, &status.links, &details.links)?;
        }
        if !details.absent.is_empty() {
            write_absent(&mut out, &details.absent)?;
        }
        if !status.stores.is_empty() {
            writeln!(out)?;
            write_stores(&mut out, &status.stores, &details)?;
        }
        if !status.advertisements.is_empty() {
            write_advertisements(&mut out, &status.advertisements)?;
        }
        if !status.tree.is_empty() {
            write_tree(&mut out, &status)?;
        }
        Ok(())
    }
}

fn write_summary(
    out: &mut impl Write,
    status: &status::Status,
    details: &Details,
) -> io::Result<()> {
    let status::Status { name, version, cache, sessions, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let status::SessionsStatus { attached, lagging, detached, .. } = sessions;
    let amount = |items, bytes| format!("{}, {}", count(items, "item"), ByteSize(bytes as u64));
    let rows = [
        ("broker", format!("{name}, version {version}, up {uptime}")),
        ("overlay", count(status.brokers.len(), "broker")),
        ("sessions", format!("{attached} attached ({lagging} lagging), {detached} detached")),
        ("subscriptions", status.subscriptions.to_string()),
        ("requests", format!("{} pending", status.pending_requests)),
        ("accepted", count(status.items_accepted, "item")),
        (
            "data",
            match (&status.disk_error, status.durable) {
                (Some(error), _) => format!("refusing publications, since {error}"),
                (None, true) => "on disk".into(),
                (None, false) => "in memory".into(),
            },
        ),
        ("journal", amount(status.journal.items, status.journal.bytes)),
        ("cache", format!("{}, {}", amount(cache.items as u64, cache.bytes), cache.policy)),
        ("buffered", amount(cache.buffered_items as u64, cache.buffered_bytes)),
    ];
    let refusals = status.refusals.iter().filter(|(_, count)| **count > 0);
    let refusals = Vec::from_iter(refusals.map(|(reason, count)| format!("{count} {reason}")));
    let refused = (!refusals.is_empty()).then(|| ("refused", refusals.join(", ")));
    let manager = status.manager.as_ref().map(|manager| ("manager", describe_manager(manager)));
    let routes = status.routes.map(|routes| ("routes", describe_routes(routes)));
    let costly = (details.costly_sessions > 0).then(|| {
        (
            "costly",
            format!(
                "{} behind, for the cost of filters",
                count(details.costly_sessions, "session")
            ),
        )
    });
    let shared = (details.shared_requests > 0)
        .then(|| ("shared", count(details.shared_requests, "request")));
    let short = (details.short_of_copies > 0).then(|| {
        (
            "short",
            format!("{} with fewer than manager.copies", count(details.short_of_copies, "store")),
        )
    });
    let rows = rows
        .into_iter()
        .chain(details.disk.map(describe_disk))
        .chain(details.certificate.map(describe_certificate))
        .chain(short)
        .chain(costly)
        .chain(shared)
        .chain(describe_copies(&details.copies))
        .chain(describe_carried(details.carried))
        .chain(describe_files(&details.files))
        .chain(manager)
        .chain(routes)
        .chain(refused);
    table(out, &Vec::from_iter(rows.map(|(label, value)| [label.into(), value])))
}

fn describe_disk(disk: DiskDetails) -> (&'static str, String) {
    ("disk", format!("{} free of {}", ByteSize(disk.free_bytes), ByteSize(disk.total_bytes)))
}

fn describe_certificate(certificate: CertificateDetails) -> (&'static str, String) {
    const DAY_SECONDS: i64 = 24 * 60 * 60;
    let ending = |seconds: i64| match seconds {
        ..=0 => "has expired".into(),
        1..DAY_SECONDS => "expires within a day".into(),
        _ => format!("expires in {}", count(seconds / DAY_SECONDS, "day")),
    };
    let (own, authority) =
        (certificate.expires_in_seconds, certificate.authority_expires_in_seconds);
    ("certificate", format!("{}; its authority's {}", ending(own), ending(authority)))
}

fn describe_copies(copies: &CopyDetails) -> impl Iterator<Item = (&'static str, String)> {
    let paused = copies.paused.as_ref().map(|reason| format!("publishers wait, since {reason}"));
    let own = paused.or_else(|| copies.at.as_ref().map(|broker| format!("at {broker}")));
    let kept =
        format!("{}, {}", count(copies.kept_for.len(), "journal"), ByteSize(copies.bytes as u64));
    let kept = (!copies.kept_for.is_empty()).then_some(("copies kept", kept));
    own.map(|text| ("second copy", text)).into_iter().chain(kept)
}

fn describe_carried(carried: CarriedDetails) -> Option<(&'static str, String)> {
    let (requests, answers) =
        (count(carried.requests, "request"), count(carried.answers, "answer"));
    let dropped = match carried.dropped {
        0 => String::new(),
        dropped => format!("; {dropped} dropped or turned down, as its log explains"),
    };
    let text = format!("{requests}, {answers}, {}{dropped}", ByteSize(carried.bytes as u64));
    (carried != CarriedDetails::default()).then_some(("carrying", text))
}

fn describe_files(files: &FileDetails) -> impl Iterator<Item = (&'static str, String)> {
    let [pinned, cached, most] =
        [files.pinned_bytes, files.cached_bytes, files.max_bytes].map(ByteSize);
    let lacking = match files.lacking_pieces {
        0 => String::new(),
        pieces => format!("; {} lost to damage, so put the file again", count(pieces, "piece")),
    };
    let text = format!(
        "provides {}; {pinned} pinned and {cached} cached, of {most}{lacking}",
        files.provided
    );
    let space = (files.provided > 0 || files.pinned_bytes + files.cached_bytes > 0)
        .then_some(("files", text));
    (!files.zone.is_empty()).then(|| ("zone", files.zone.clone())).into_iter().chain(space)
}

fn describe_manager(manager: &ManagerStatus) -> String {
    let ManagerStatus { algorithm, capacity, used, chair: coordinator, fetched, dropped, .. } =
        manager;
    let (moving, managers) = (if manager.moving { ", moving" } else { "" }, manager.managers);
    format!(
        "{algorithm}, {used} of {}{moving}; fetched {fetched}, dropped {dropped}; {}, chaired by {coordinator}",
        count(*capacity, "slot"),
        count(managers, "manager")
    )
}

fn describe_routes(RoutesStatus { paths, detours, settled, .. }: RoutesStatus) -> String {
    let state = if settled { "settled" } else { "not settled" };
    format!("cache-aware, {} among {}, {state}", count(detours, "detour"), count(paths, "path"))
}

fn write_links(out: &mut impl Write, links: &[LinkStatus]) -> io::Result<()> {
    let heading = ["link (out/in)", "filters", "items", "responses", "repairs", "state"];
    let row = |link: &LinkStatus| {
        let state = match (link.up, link.tree, &link.error) {
            (true, true, _) => "up, in the tree".into(),
            (true, false, _) => "up, spare".into(),
            (false, _, Some(error)) => format!("down: {error}"),
            (false, _, None) => "down".into(),
        };
        [
            link.peer.clone(),
            format!("{}/{}", link.filters_sent, link.filters_received),
            format!("{}/{}", link.traffic.items_sent, link.traffic.items_received),
            format!("{}/{}", link.traffic.responses_sent, link.traffic.responses_received),
            format!("{}/{}", link.traffic.repairs_sent, link.traffic.repairs_received),
            state,
        ]
    };
    writeln!(out)?;
    write_table(out, heading, links.iter().map(row))
}

fn write_paths(
    out: &mut impl Write,
    links: &[LinkStatus],
    details: &[LinkDetails],
) -> io::Result<()> {
    let row = |(link, more): (&LinkStatus, &LinkDetails)| {
        let round_trip = more.round_trip_ms.map_or("-".into(), |millis| format!("{millis:.1} ms"));
        [
            link.peer.clone(),
            round_trip,
            ByteSize(more.bytes_sent).to_string(),
            ByteSize(more.bytes_received).to_string(),
        ]
    };
    if details.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    write_table(out, ["link", "round trip", "sent", "received"], links.iter().zip(details).map(row))
}

fn write_absent(out: &mut impl Write, absent: &[AbsentBroker]) -> io::Result<()> {
    let row = |broker: &AbsentBroker| {
        let time = humantime::format_duration(Duration::from_secs(broker.seconds));
        let stores = Vec::from_iter(broker.stores.iter().map(|filter| filter_text(filter)));
        [broker.name.clone(), time.to_string(), stores.join("; ")]
    };
    writeln!(out)?;
    write_table(out, ["out of reach", "for", "stores"], absent.iter().map(row))
}

pub fn write_stores(
    out: &mut impl Write,
    stores: &[StoreStatus],
    details: &Details,
) -> io::Result<()> {
    let row = |store: &StoreStatus| {
        let state = if store.filling { "filling" } else { "ready" };
        [
            match latest::split(&store.filter) {
                Some((plain, key)) => format!("{}, latest by {key}", filter_text(plain)),
                None => filter_text(&store.filter),
            },
            format!("{}, {}", count(store.items, "item"), ByteSize(store.bytes)),
            limits(store),
            format!("{state}, {}, {}", count(store.requests, "request"), count(store.gaps, "gap")),
        ]
    };
    write_table(out, ["store", "holds", "limits", "state"], stores.iter().map(row))?;
    let each = stores.iter().zip(&details.stores);
    let mut holes = each.flat_map(|(store, more)| hole_rows(store, &more.holes)).peekable();
    if holes.peek().is_some() {
        writeln!(out)?;
        write_table(out, ["holes in store", "published at", "positions"], holes)?;
    }
    Ok(())
}

/// A row for each broker of whose items a store lacks any.
fn hole_rows(store: &StoreStatus, holes: &[Hole]) -> impl Iterator<Item = [String; 3]> {
    const SHOWN: usize = 3;
    holes.chunk_by(|a, b| a.broker == b.broker).map(|holes| {
        let range = |hole: &Hole| format!("{} to {}", hole.after.saturating_add(1), hole.upto);
        let mut ranges = Vec::from_iter(holes.iter().take(SHOWN).map(range));
        ranges.extend((holes.len() > SHOWN).then(|| format!("and {} more", holes.len() - SHOWN)));
        [filter_text(&store.filter), holes[0].broker.clone(), ranges.join(", ")]
    })
}

pub fn limits(store: &StoreStatus) -> String {
    let age = store.max_age_seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let limits = [
        Some(ByteSize(store.max_bytes).to_string()),
        store.max_items.map(|items| count(items, "item")),
        age.map(|age| humantime::format_duration(age).to_string()),
    ];
    limits.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn write_advertisements(out: &mut impl Write, all: &[AdvertisementStatus]) -> io::Result<()> {
    let row = |one: &AdvertisementStatus| {
        [filter_text(&one.filter), one.stores.join(", "), one.distance.to_string()]
    };
    writeln!(out)?;
    write_table(out, ["advertised", "nearest", "distance"], all.iter().map(row))
}

pub fn filter_text(filter: &str) -> String {
    if filter.is_empty() { "(everything)" } else { filter }.into()
}

fn write_table<const N: usize>(
    out: &mut impl Write,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    table(out, &[heading.map(String::from)].into_iter().chain(rows).collect::<Vec<_>>())
}

fn write_tree(out: &mut impl Write, status: &status::Status) -> io::Result<()> {
    writeln!(out, "\ntree")?;
    let mut branches: Vec<_> = status.tree.iter().collect();
    let mut stack = vec![(1, &status.root)];
    while let Some((depth, broker)) = stack.pop() {
        writeln!(out, "{}{}", "  ".repeat(depth), Escaped(broker))?;
        let children: Vec<_> = branches.extract_if(.., |(parent, _)| parent == broker).collect();
        stack.extend(children.into_iter().rev().map(|(_, child)| (depth + 1, child)));
    }
    Ok(())
}
