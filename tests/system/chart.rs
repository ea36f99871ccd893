//! The Helm chart without a cluster: what it refuses, and which pods dial which.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;

use crate::{developer_tool, output_of};

pub const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/helm/eddy");

#[tokio::test]
async fn helm_refuses_values_that_could_not_work_and_names_the_remedy() {
    let secure = "--set=image.repository=eddy,tls.secretName=tls,users.secretName=users";
    for (change, words) in [
        ("--set=image.repository=", "build its Dockerfile"),
        ("--set=tls.secretName=", "*.quakes-eddy-peers.geo.svc and quakes-eddy.geo.svc"),
        ("--set=users.secretName=", "what `eddy user` prints"),
        ("--set=insecure=true,tls.secretName=", "tls.secretName is not set"),
        ("--set=fullnameOverride=1st.overlay", "cannot name the brokers"),
        ("--set=replicaCount=5", "replicaCount"),
        ("--set=persistence.size=20GB", "size"),
        ("--set-literal=settings=cache.size = 1GiB", "settings is not TOML"),
        ("--set-literal=settings=peers = []", "settings has peers"),
        ("--set-literal=settings=[mqtt]\nlisten = ':1883'", "settings has mqtt.listen"),
        ("--set-literal=settings=[[users]]", "Put them in the Secret"),
    ] {
        let helm = ["helm", "template", "quakes", CHART, "--namespace=geo", secure, change];
        developer_tool(&helm).finish().await.expect(1, words);
    }
}

/// The pods that each of the first `pods` dials.
async fn dialled(pods: usize) -> Vec<Vec<usize>> {
    // In the broker's place is a program that prints its arguments.
    let folder = tempfile::tempdir().unwrap();
    symlink("/bin/echo", folder.path().join("eddy")).unwrap();
    let path = format!("PATH={}", folder.path().display());
    let script = format!("{CHART}/files/start.sh");
    let mut all = Vec::new();
    for pod in 0..pods {
        let name = format!("POD_NAME=a-1-{pod}");
        let rest = ["POD_IPS=10.0.0.1", "PEER_DOMAIN=peers", "PEER_PORT=1", "HTTP_PORT=2"];
        let line =
            output_of(&[&[&path, &name[..]], &rest[..], &["/bin/sh", &script]].concat()).await;
        let peers = line.trim().split_once("--peer ").map_or("", |(_, peers)| peers);
        let number = |peer: &str| peer.strip_prefix("a-1-")?.strip_suffix(".peers:1")?.parse().ok();
        all.push(peers.split_terminator(',').map(|peer| number(peer).unwrap()).collect());
    }
    all
}

/// How many links lie between the first pod that is up and the furthest, if it reaches them all.
fn depth(neighbours: &[Vec<usize>], pods: usize, down: [usize; 2]) -> Option<usize> {
    let mut unreached: BTreeSet<_> = (0..pods).filter(|pod| !down.contains(pod)).collect();
    let (mut reached, mut links) = (Vec::from_iter(unreached.pop_first()), 0);
    while !unreached.is_empty() && !reached.is_empty() {
        let next = reached.iter().flat_map(|&pod| &neighbours[pod]).copied();
        reached = next.filter(|pod| unreached.remove(pod)).collect();
        links += 1;
    }
    unreached.is_empty().then_some(links)
}

#[tokio::test]
async fn pods_have_few_links_and_stay_connected_with_any_two_down() {
    let dialled = dialled(100).await;
    let mut neighbours = dialled.clone();
    for (pod, peers) in dialled.iter().enumerate() {
        assert!(peers.iter().all(|&peer| peer < pod), "{pod} dials {peers:?}, which may not exist");
        peers.iter().for_each(|&peer| neighbours[peer].push(pod));
    }
    assert_eq!(neighbours.iter().map(Vec::len).max(), Some(12));
    assert_eq!(depth(&neighbours, 100, [usize::MAX; 2]), Some(4));
    for pods in (1..=40).chain([100]) {
        for down in (0..pods).flat_map(|one| (one..pods).map(move |other| [one, other])) {
            assert!(depth(&neighbours, pods, down).is_some(), "{pods} pods split without {down:?}");
        }
    }
}
