//! Files through the SDK and over HTTP, and the rights to them.

use std::io::Write;

use eddy_client::{Client, Download, Error, FileInfo};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use crate::harness::{Broker, chain};
use crate::http_client::{get, send};
use crate::secure::{TestAuthority, USERS, settings};
use crate::support::soon;

async fn put(client: &Client, name: &str, net: &str, bytes: &[u8]) -> Result<FileInfo, Error> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    soon(client.put_open(name, file).with("net", net)).await
}

async fn read(mut download: Download) -> Result<Vec<u8>, Error> {
    let mut all = Vec::new();
    while let Some(bytes) = soon(download.next()).await? {
        all.extend_from_slice(&bytes);
    }
    Ok(all)
}

#[tokio::test]
async fn any_range_of_a_file_is_exact_while_caches_evict_and_the_client_moves() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let [a, b] = chain(&[("files.size", "200KiB")]).await;
    let provider = Broker::start("c", &[&b.address], &[]).await;
    a.status_when(|status| status.brokers.len() == 3).await;
    let mut bytes = vec![0; 1_000_000];
    random.fill_bytes(&mut bytes);
    let file = put(&provider.client().await, "f", "", &bytes).await.unwrap();
    let client = a.client().await;
    for round in 0..30 {
        let [start, end] = [(); 2]
            .map(|()| random.random_range(0..1_100_000) >> (round % 3 * 16) << (round % 3 * 16));
        let expected = bytes.get(start..end.min(bytes.len())).unwrap_or_default();
        let moving = client.move_to(&[&a, &b][round % 2].address);
        let (got, moved) =
            tokio::join!(read(client.download(&file).range(start as u64..end as u64)), moving);
        assert!(moved.is_ok() && got.unwrap() == expected, "{start}..{end}");
    }
    assert!(client.status_with_details().await.unwrap().1.files.cached_bytes <= 200 << 10);
}

#[tokio::test]
async fn one_client_puts_and_fetches_many_files_at_once() {
    let [a, b] = chain(&[]).await;
    let (near, far) = (a.client().await, b.client().await);
    let copy = async |number: u8| {
        let bytes = vec![number; 6 << 20];
        let file = put(&near, &number.to_string(), "", &bytes).await.unwrap();
        assert!(read(far.download(&file)).await.unwrap() == bytes);
    };
    futures_util::future::join_all((0..12).map(copy)).await;
}

#[tokio::test]
async fn a_files_attributes_decide_who_may_put_find_fetch_and_remove_it() {
    let ca = TestAuthority::new();
    let a = ca.start("a", &[], "").await;
    let b = ca.start("b", &[&a], "").await;
    let (admin, sensor, alaska) = (
        ca.client(&a, "admin").await,
        ca.client(&a, "sensor").await,
        ca.client(&b, "alaska").await,
    );
    assert!(matches!(put(&sensor, "f", "ci", b"no").await, Err(Error::Forbidden(_))));
    let (open, secret) = (
        put(&sensor, "f", "ak", b"open").await.unwrap(),
        put(&admin, "f", "ci", b"secret").await.unwrap(),
    );
    // The secret is now in the cache of alaska's own broker.
    assert_eq!(read(ca.client(&b, "admin").await.download(&secret)).await.unwrap(), b"secret");

    assert_eq!(*alaska.files("").await.unwrap(), *std::slice::from_ref(&open));
    assert!(alaska.files_named(secret.hash()).await.unwrap().is_empty());
    assert!(matches!(read(alaska.download(&secret)).await, Err(Error::Refused(_))));
    assert_eq!(read(alaska.download(&open)).await.unwrap(), b"open");
    assert!(matches!(sensor.files("").await, Err(Error::Refused(_))));
    let both = [open, secret.clone()];
    assert!(
        alaska.remove_files(&both[..1]).await.is_err() && sensor.remove_files(&both).await.is_err()
    );
    assert_eq!(admin.files("").await.unwrap().len(), 2);
    assert_eq!(sensor.remove_files(&both[..1]).await.unwrap(), None);
    assert_eq!(*admin.files("").await.unwrap(), [secret]);
}

#[tokio::test]
async fn a_file_is_put_listed_fetched_in_ranges_and_removed_over_http() {
    let [a, b] = chain(&[("files.size", "1KiB")]).await;
    send(&a, "PUT /files/maps/a%20b?v=2", &[], "0123456789")
        .await
        .expect(201, r#""name":"maps/a b""#)
        .await;
    let listed = get(&b, "/files?filter=v > 1", &[]).await.lines().await;
    let (path, tag) = ("/files/maps/a%20b", format!("\"{}\"", listed[0]["hash"].as_str().unwrap()));
    let cases: [(&[&str], _, _); 6] = [
        (&[], 200, "0123456789"),
        (&["range: bytes=2-4"], 206, "234"),
        (&["range: bytes=-2", &format!("if-range: {tag}")], 206, "89"),
        (&["range: bytes=-2", "if-range: \"an earlier one\""], 200, "0123456789"),
        (&[&format!("if-none-match: {tag}")], 304, ""),
        (&["range: bytes=10-"], 416, "{\"error\":\"the file has 10 bytes\"}\n"),
    ];
    for (headers, status, body) in cases {
        let answer = get(&b, path, headers).await;
        assert_eq!((answer.status, answer.text().await), (status, body.into()), "{headers:?}");
    }
    send(&a, "PUT /files/large", &[], &"x".repeat(1025)).await.expect(413, "files.size").await;
    send(&a, "PUT /files/large", &[], &"x".repeat(1000)).await.expect(507, "files.size").await;
    send(&a, "PUT /files/x?file.size=1", &[], "").await.expect(400, "Eddy's own").await;
    send(&b, &format!("DELETE {path}"), &[], "").await.expect(200, r#""removed":1"#).await;
    get(&b, path, &[]).await.expect(404, "no file").await;
}

#[tokio::test]
async fn http_callers_have_their_users_rights_to_files() {
    let broker = Broker::with(settings("", &USERS)).await;
    let cases = [
        ("sensor", "PUT /files/f?net=hv", 201),
        ("sensor", "PUT /files/f?net=ci", 403),
        ("alaska", "PUT /files/f?net=ak", 403),
        ("alaska", "GET /files/f", 404),
        ("sensor", "GET /files/f", 403),
        ("nobody", "GET /files", 401),
        ("admin", "PUT /files/f?net=ak", 201),
        ("alaska", "DELETE /files/f", 403),
        ("alaska", "GET /files/f", 200),
    ];
    for (user, start, status) in cases {
        let answer = send(&broker, start, &[&format!("authorization: Bearer {user}")], "").await;
        assert_eq!(answer.status, status, "{user}: {start}");
    }
}
