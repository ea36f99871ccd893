//! `eddy_client._native`: the Rust SDK as operations, which the Python classes either block on or await.

mod client;
mod convert;
mod errors;
mod files;
mod items;
mod operation;
mod options;
mod streams;
mod wakeups;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::client::{Client, connect};
    #[pymodule_export]
    use crate::files::File;
    #[pymodule_export]
    use crate::items::{Delivery, Job, filter_matches};
    #[pymodule_export]
    use crate::operation::Operation;
    #[pymodule_export]
    use crate::streams::Stream;
    #[pymodule_export]
    use crate::wakeups::Wakeups;
}
