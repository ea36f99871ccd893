//! `eddy put`, `eddy get` and `eddy files`, and their faults.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use serde_json::Value as Json;

use crate::link::{Link, Speed};
use crate::process::{Broker, Process, spawn, spawn_program};
use crate::storage::{end, start_again};
use crate::support::{converged, soon};

const SIZE: usize = 4 << 20;
const SLOW: Speed = Speed { delay: Duration::from_millis(2), bytes_per_second: Some(3_000_000) };

/// A folder for data folders and files, with a file `in` of random bytes.
struct Site(tempfile::TempDir);

impl Site {
    fn new(size: usize) -> Self {
        let (site, mut bytes) = (Self(tempfile::tempdir().unwrap()), vec![0; size]);
        Xoshiro256PlusPlus::seed_from_u64(size as u64).fill_bytes(&mut bytes);
        fs::write(site.path("in"), bytes).unwrap();
        site
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    async fn broker(&self, name: &str, flags: &[&str]) -> Broker {
        Broker::start(&[&["--name", name, "--data-dir", &self.path(name)], flags].concat()).await
    }

    async fn put(&self, broker: &Broker) -> Json {
        broker.run(&["put", &self.path("in")]).await.lines().remove(0)
    }

    fn get(&self, broker: &Broker) -> Process {
        broker.spawn(&["get", "in", "--out", &self.path("out")])
    }

    async fn until_a_quarter_has_come(&self) {
        until(|| {
            fs::metadata(self.path("out.eddy-part")).is_ok_and(|part| part.len() >= SIZE as u64 / 4)
        })
        .await;
    }

    async fn until_there_is(&self, path: impl Fn() -> PathBuf) {
        until(|| path().exists()).await;
    }

    /// Checks that `out` is the same as `in`, with no partial file beside it, and deletes it.
    #[track_caller]
    fn take_exact_copy(&self) {
        assert!(fs::read(self.path("out")).unwrap() == fs::read(self.path("in")).unwrap());
        assert!(!fs::exists(self.path("out.eddy-part")).unwrap());
        fs::remove_file(self.path("out")).unwrap();
    }

    /// The folder in which a broker has the pieces of its only file, or an empty path while it has none.
    fn pieces(&self, broker: &str) -> PathBuf {
        let entries = fs::read_dir(self.path(&format!("{broker}/files"))).into_iter().flatten();
        entries.map(|entry| entry.unwrap().path()).next().unwrap_or_default()
    }
}

async fn until(test: impl Fn() -> bool) {
    soon(async {
        while !test() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

async fn status(broker: &Broker) -> Json {
    broker.run(&["status", "--json"]).await.lines().remove(0)
}

async fn until_files(broker: &Broker, test: impl Fn(&Json) -> bool) {
    soon(async { while !test(&status(broker).await["files"]) {} }).await;
}

#[tokio::test]
async fn a_file_of_any_size_arrives_exact_and_subscribers_hear_of_it() {
    let a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    let mut subscriber = b.subscribe(&["board = 'c'"]).await;
    for size in [0, 1, 65_536, 65_537, SIZE + 1] {
        let site = Site::new(size);
        let put =
            a.run(&["put", &site.path("in"), "--name", "../x", "board=c"]).await.lines().remove(0);
        let heard: Json = subscriber.line().await.parse().unwrap();
        assert_eq!(
            (&heard["attributes"], &put["attributes"]["file.size"]),
            (&put["attributes"], &size.into())
        );
        for name in ["../x", put["hash"].as_str().unwrap()] {
            b.run(&["get", name, "--out", &site.path("out")]).await.expect(0, "");
            site.take_exact_copy();
        }
    }
    assert_eq!(b.run(&["files", "file.size > 1"]).await.lines().len(), 3);
    b.run(&["files", "remove", "../x"]).await.expect(0, "Removed 5 files");
    a.run(&["get", "../x", "--out", "-"]).await.expect(1, "there is no file");
    for broker in [&a, &b] {
        until_files(broker, |files| files["pinned_bytes"] == 0 && files["cached_bytes"] == 0).await;
    }

    let mut put = a.spawn(&["put", "-", "--name", "empty"]);
    put.write("").await;
    let hash_of_nothing = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262";
    assert_eq!(put.finish().await.lines()[0]["hash"], hash_of_nothing);
}

#[tokio::test]
async fn a_download_goes_on_when_any_broker_on_its_way_is_killed_and_comes_back() {
    for victim in 0..3 {
        let site = Site::new(SIZE);
        // The first two share the trees' rendezvous between them.
        let provider = site.broker("provider", &["--set", "overlay.zone=a"]).await;
        let to_provider = Link::with_speed(&provider.address, SLOW).await;
        let middle = site
            .broker("middle", &["--set", "overlay.zone=a", "--peer", &to_provider.address])
            .await;
        let to_middle = middle.address.clone();
        let own = site.broker("own", &["--peer", &to_middle]).await;
        converged(&[&provider.address, &middle.address, &own.address], 2).await;
        site.put(&provider).await;
        let get = site.get(&own);
        site.until_a_quarter_has_come().await;
        let (mut broker, name, flags) = match victim {
            0 => (provider, "provider", vec!["--set", "overlay.zone=a"]),
            1 => {
                (middle, "middle", vec!["--set", "overlay.zone=a", "--peer", &to_provider.address])
            }
            _ => (own, "own", vec!["--peer", &to_middle]),
        };
        end(&mut broker, Signal::SIGKILL).await;
        start_again(
            &mut broker,
            site.path(name).as_ref(),
            &[&["--name", name], &flags[..]].concat(),
        )
        .await;
        get.finish().await.expect(0, "");
        site.take_exact_copy();
    }
}

#[tokio::test]
async fn a_second_run_fetches_only_what_is_missing_after_the_downloader_or_the_provider_is_killed()
{
    for kills_provider in [false, true] {
        let site = Site::new(SIZE);
        let mut provider = site.broker("provider", &[]).await;
        let link = Link::with_speed(&provider.address, SLOW).await;
        let own = Broker::start(&[
            "--peer",
            &link.address,
            "--set",
            "files.size=0",
            "--set",
            "request.timeout=1s",
        ])
        .await;
        converged(&[&provider.address, &own.address], 1).await;
        site.put(&provider).await;
        let get = site.get(&own);
        site.until_a_quarter_has_come().await;
        if kills_provider {
            end(&mut provider, Signal::SIGKILL).await;
            get.finish().await.expect(1, "no broker within reach has piece");
            own.run(&["files"]).await.expect(3, "\"provider\" is out of reach");
            start_again(&mut provider, site.path("provider").as_ref(), &["--name", "provider"])
                .await;
            converged(&[&provider.address, &own.address], 1).await;
        } else {
            site.get(&own).finish().await.expect(1, "another download is writing it");
            get.signal(Signal::SIGKILL);
            get.finish().await;
        }
        assert!(!fs::exists(site.path("out")).unwrap());
        // The first piece is spoilt meanwhile, so it comes again, as does the list of hashes.
        fs::File::options()
            .write(true)
            .open(site.path("out.eddy-part"))
            .unwrap()
            .write_all(b"spoilt")
            .unwrap();
        let missing = 64 - fs::metadata(site.path("out.eddy-part")).unwrap().len() / (64 << 10);
        let before = status(&own).await["files"]["requests"].as_u64().unwrap();
        site.get(&own).finish().await.expect(0, "had come earlier");
        site.take_exact_copy();
        assert_eq!(status(&own).await["files"]["requests"], before + missing + 2);
    }
}

#[tokio::test]
async fn a_cache_serves_its_zone_after_a_restart_and_the_provider_takes_over_when_it_dies() {
    let site = Site::new(SIZE);
    let provider = site.broker("provider", &[]).await;
    let zone = ["--set", "overlay.zone=site"];
    let border = Link::with_speed(&provider.address, SLOW).await;
    let own = site.broker("own", &[&zone[..], &["--peer", &border.address]].concat()).await;
    let link = Link::with_speed(&own.address, SLOW).await;
    let flags = [&zone[..], &["--peer", &provider.address]].concat();
    let mut cache = site.broker("cache", &flags).await;
    converged(&[&provider.address, &own.address, &cache.address], 2).await;
    site.put(&provider).await;
    site.get(&cache).finish().await.expect(0, "");
    site.take_exact_copy();
    until_files(&cache, |files| files["cached_bytes"].as_u64() > Some(SIZE as u64)).await;
    end(&mut cache, Signal::SIGTERM).await;
    let flags = [&zone[..], &["--name", "cache", "--peer", &link.address]].concat();
    start_again(&mut cache, site.path("cache").as_ref(), &flags).await;
    converged(&[&provider.address, &own.address, &cache.address], 2).await;

    let get = site.get(&own);
    until_files(&cache, |files| files["zone_hits"] != 0).await;
    end(&mut cache, Signal::SIGKILL).await;
    get.finish().await.expect(0, "");
    site.take_exact_copy();
}

#[tokio::test]
async fn a_piece_that_is_damaged_on_disk_is_never_given_out() {
    let site = Site::new(300_000);
    let mut provider = site.broker("provider", &["--set", "request.timeout=300ms"]).await;
    site.put(&provider).await;
    let damage = |broker| {
        fs::File::options()
            .write(true)
            .open(site.pieces(broker).join("3"))
            .unwrap()
            .write_all(b"rot")
            .unwrap()
    };
    damage("provider");
    site.get(&provider).finish().await.expect(1, "no broker within reach has piece 3");
    provider.process.until_it_says("put the file again").await;
    assert_eq!(status(&provider).await["files"]["lacking_pieces"], 1);
    site.put(&provider).await;

    // A damaged piece in a cache is fetched again.
    let mut cache = site.broker("cache", &["--peer", &provider.address]).await;
    converged(&[&provider.address, &cache.address], 1).await;
    fs::remove_file(site.path("out.eddy-part")).unwrap();
    site.get(&cache).finish().await.expect(0, "");
    site.take_exact_copy();
    site.until_there_is(|| site.pieces("cache").join("3")).await;
    end(&mut cache, Signal::SIGKILL).await;
    damage("cache");
    start_again(
        &mut cache,
        site.path("cache").as_ref(),
        &["--name", "cache", "--peer", &provider.address],
    )
    .await;
    converged(&[&provider.address, &cache.address], 1).await;
    site.get(&cache).finish().await.expect(0, "");
    site.take_exact_copy();
}

#[tokio::test]
async fn a_put_fails_clearly_if_its_file_changes_or_there_is_no_room_and_goes_on_if_it_was_cut_short()
 {
    let site = Site::new(SIZE);
    let small = Broker::start(&["--set", "files.size=4MiB"]).await;
    small.run(&["put", &site.path("in")]).await.expect(1, "only 4.0 MiB of files.size");

    let broker = site.broker("a", &[]).await;
    fs::write(site.path("a/files"), "in the way").unwrap();
    broker.run(&["put", &site.path("in")]).await.expect(1, "cannot write to its data folder");
    fs::remove_file(site.path("a/files")).unwrap();

    let link =
        Link::with_speed(&broker.address, Speed { bytes_per_second: Some(1_000_000), ..SLOW })
            .await;
    let slow_put = async || {
        until_files(&broker, |files| files["pinned_bytes"] == 0).await;
        let put = spawn(&["put", &site.path("in"), "-b", &link.address]);
        until_files(&broker, |files| files["pinned_bytes"] != 0).await;
        put
    };
    let put = slow_put().await;
    fs::File::options().append(true).open(site.path("in")).unwrap().write_all(b"more").unwrap();
    put.finish().await.expect(1, "changed while it was being put");
    slow_put().await.signal(Signal::SIGKILL);
    assert_eq!(broker.run(&["files"]).await.lines().len(), 0);
    site.put(&broker).await;
    site.get(&broker).finish().await.expect(0, "");
    site.take_exact_copy();
}

#[tokio::test]
async fn a_download_that_cannot_be_written_leaves_the_file_that_was_there() {
    let (site, broker) = (Site::new(SIZE), Broker::start(&[]).await);
    site.put(&broker).await;
    fs::write(site.path("out"), "earlier").unwrap();
    let get = [
        env!("CARGO_BIN_EXE_eddy"),
        "get",
        "in",
        "--out",
        &site.path("out"),
        "-b",
        &broker.address,
    ];
    let limited = spawn_program(
        "/bin/sh",
        &[&["-c", "ulimit -f 1000; exec \"$0\" \"$@\""], &get[..]].concat(),
        &[],
    );
    limited.finish().await.expect(1, "cannot write");
    assert_eq!(fs::read(site.path("out")).unwrap(), b"earlier");
    broker.run(&["get", "in", "--out", &site.path("")]).await.expect(2, "not a folder");
    site.get(&broker).finish().await.expect(0, "had come earlier");
    site.take_exact_copy();
}

#[tokio::test]
async fn a_provider_gets_lost_pieces_back_from_a_cache_or_from_another_put() {
    let site = Site::new(300_000);
    let mut provider = site.broker("provider", &[]).await;
    site.put(&provider).await;
    fs::remove_dir_all(site.pieces("provider")).unwrap();
    site.put(&provider).await;

    let cache = site.broker("cache", &["--peer", &provider.address]).await;
    converged(&[&provider.address, &cache.address], 1).await;
    site.get(&cache).finish().await.expect(0, "");
    site.take_exact_copy();
    site.until_there_is(|| site.pieces("cache").join("5")).await;
    end(&mut provider, Signal::SIGKILL).await;
    fs::remove_file(site.pieces("provider").join("2")).unwrap();
    start_again(&mut provider, site.path("provider").as_ref(), &[]).await;
    provider.process.until_it_says("gone from the disk").await;
    until_files(&provider, |files| files["lacking_pieces"] == 0).await;

    // A provider that has lost everything does not hide the cache's copy.
    end(&mut provider, Signal::SIGKILL).await;
    start_again(&mut provider, site.path("empty").as_ref(), &["--name", "provider"]).await;
    converged(&[&provider.address, &cache.address], 1).await;
    site.get(&provider).finish().await.expect(0, "");
    site.take_exact_copy();
}

#[tokio::test]
async fn a_broker_that_was_away_during_a_removal_drops_the_file_and_it_can_be_put_again() {
    for away in [0, 1] {
        let site = Site::new(1000);
        let provider = site.broker("0", &[]).await;
        let address = provider.address.clone();
        let flags = [vec![], vec!["--peer", &address]];
        let mut brokers = [provider, site.broker("1", &flags[1]).await];
        converged(&[&address, &brokers[1].address], 1).await;
        site.put(&brokers[0]).await;
        site.get(&brokers[1]).finish().await.expect(0, "");
        site.until_there_is(|| site.pieces("1").join("1")).await;
        end(&mut brokers[away], Signal::SIGTERM).await;
        assert!(
            brokers[1 - away]
                .run(&["files", "remove", "in"])
                .await
                .stderr
                .contains("Removed 1 file")
        );
        site.until_there_is(|| site.path(&format!("{}/files/removed", 1 - away)).into()).await;
        end(&mut brokers[1 - away], Signal::SIGKILL).await;
        for (number, broker) in brokers.iter_mut().enumerate() {
            start_again(broker, site.path(&number.to_string()).as_ref(), &flags[number]).await;
        }
        until_files(&brokers[away], |files| {
            files["pinned_bytes"] == 0 && files["cached_bytes"] == 0
        })
        .await;
        site.get(&brokers[1]).finish().await.expect(1, "there is no file");
        site.put(&brokers[0]).await;
        site.get(&brokers[1]).finish().await.expect(0, "");
        site.take_exact_copy();
    }
}
