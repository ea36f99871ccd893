//! Any bytes, as a GML file.
#![no_main]

use std::collections::BTreeSet;

use eddy_lab::topology::Topology;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.gml"), bytes).unwrap();
    match Topology::load("a.gml", folder.path(), 0) {
        Ok(topology) => {
            let ends = BTreeSet::from_iter(topology.links().iter().map(|link| link.ends));
            assert_eq!(ends.len(), topology.links().len());
            assert!(ends.iter().all(|&[a, b]| a < b && b < topology.nodes().len()));
        }
        Err(error) => assert!(error.to_string().contains("a.gml"), "{error}"),
    }
});
