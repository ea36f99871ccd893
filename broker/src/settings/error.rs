//! The errors of reading and checking settings.

/// Why settings cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingsError {
    /// There is no such key.
    #[error("there is no setting {key:?}; the nearest is {nearest}")]
    UnknownKey {
        /// The key as given.
        key: String,
        /// The known key that is most like it.
        nearest: String,
    },
    /// The key cannot have this value.
    #[error("{key} cannot be {value:?}: {expected}")]
    BadValue {
        /// The key.
        key: String,
        /// The value as given.
        value: String,
        /// What it can be.
        expected: String,
    },
    /// An entry of `stores` is not a store.
    #[error("stores: {0}")]
    BadStore(String),
    /// An entry of `users` is not a user.
    #[error("users: {0}")]
    BadUser(String),
    /// A top-level key is inside a table, as happens when it is added at the end of a file.
    #[error("{0} must go above the first [table] of the file")]
    Misplaced(String),
    /// Some keys do not go together.
    #[error("{0}")]
    Conflict(&'static str),
    /// `limits.stores` leaves a manager no room to add a copy before it drops the one replaced.
    #[error(
        "limits.stores is {limit}, and must be above manager.capacity ({capacity}) and the pinned \
         stores ({pinned}) together, since a new copy comes before an old one goes"
    )]
    NoRoomToMove {
        /// `limits.stores`.
        limit: usize,
        /// `manager.capacity`.
        capacity: usize,
        /// The stores in the settings, unless `manager.pin` is false.
        pinned: usize,
    },
    /// The file is not TOML.
    #[error("this is not valid TOML: {0}")]
    Syntax(String),
    /// One of the above, on a line of a file.
    #[error("line {line}: {error}")]
    OnLine {
        /// The line, from 1.
        line: usize,
        /// What is wrong there.
        error: Box<SettingsError>,
    },
}

impl SettingsError {
    pub(super) fn bad_value(key: &str, value: &str, expected: String) -> Self {
        // A private key that was pasted in place of its path must not be shown.
        let value = value.split_inclusive("-----BEGIN").next().unwrap_or_default();
        Self::BadValue { key: key.into(), value: value.into(), expected }
    }
}
