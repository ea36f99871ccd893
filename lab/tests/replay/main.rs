//! Scripts and experiments in the simulator, from their files to their reports.

mod carrying;
mod cooperation;
mod experiments;
mod faults;
mod files;
mod links;
mod managers;
mod measures;
mod models;
mod reports;
mod routes;
mod scripts;
mod theory;
mod traces;

use std::collections::BTreeMap;
use std::path::PathBuf;

use eddy_lab::{InputError, Measure, Script, Summary};

/// A folder for a test's files, which goes when it is dropped.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn load(&self, script: impl AsRef<[u8]>) -> Result<Script, InputError> {
        self.load_seeded(script, 0)
    }

    fn load_seeded(&self, script: impl AsRef<[u8]>, seed: u64) -> Result<Script, InputError> {
        Script::load(&self.write("test.eddy", script), &BTreeMap::new(), seed)
    }

    /// The summary of a run that must keep the promise, and go as its script says.
    #[track_caller]
    fn replay(&self, script: impl AsRef<[u8]>) -> Summary {
        let summary = self.load(script).unwrap().simulate(&mut |_| {}).unwrap().summary;
        assert!(summary.promise_kept && summary.warnings.is_empty(), "{summary:#?}");
        summary
    }
}

#[track_caller]
fn replay(script: &str) -> Summary {
    Folder::new().replay(script)
}

#[track_caller]
fn assert_measures(summary: &Summary, expected: &[(Measure, f64)]) {
    let measured = expected.iter().map(|&(measure, _)| (measure, summary.measures[&measure]));
    let expected = expected.iter().map(|&(measure, value)| (measure, Some(value)));
    assert_eq!(Vec::from_iter(measured), Vec::from_iter(expected));
}
