//! The error for a deployment's files, certificates and secrets.

use std::path::Path;

/// Why a deployment cannot be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DeployError(pub(crate) String);

impl DeployError {
    pub(crate) fn in_file(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}
