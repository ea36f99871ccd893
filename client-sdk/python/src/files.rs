//! Large files.

use std::path::PathBuf;

use eddy_client::{FileInfo, FileList};
use pyo3::prelude::*;

use crate::client::Client;
use crate::convert::{self, Json};
use crate::errors::Failure;
use crate::operation::{Operation, Progress, lock};
use crate::streams::{Source, Stream};

#[pyclass(frozen)]
pub struct File(FileInfo);

#[pymethods]
impl File {
    fn describe(&self) -> Json {
        Json::of(&self.0)
    }

    fn save(&self, client: &Client, path: PathBuf, on_progress: Option<Py<PyAny>>) -> Operation {
        let progress = Progress::default();
        let download = client.sdk.download(&self.0).on_progress(note_in(&progress));
        Operation::new(client.runtime, async { Ok(download.save(path).await?) })
            .reporting(on_progress, progress)
    }

    fn read(&self, client: &Client, start: u64, end: Option<u64>) -> Stream {
        let download = client.sdk.download(&self.0).range(start..end.unwrap_or(u64::MAX));
        Stream::new(client.runtime, Source::Download(Box::new(download)))
    }

    fn remove(&self, client: &Client) -> Operation {
        let file = self.0.clone();
        client.run(async move |client| client.remove_files(&[file]).await)
    }
}

fn note_in(progress: &Progress) -> impl FnMut(u64, u64) + Send + use<> {
    let progress = progress.clone();
    move |done, size| *lock(&progress) = Some((done, size))
}

pub fn put(
    client: &Client,
    path: PathBuf,
    name: Option<&str>,
    attributes: &Bound<'_, PyAny>,
    on_progress: Option<Py<PyAny>>,
) -> PyResult<Operation> {
    let (progress, attributes) = (Progress::default(), convert::attributes(attributes)?);
    let put = name
        .into_iter()
        .fold(client.sdk.put(path).on_progress(note_in(&progress)), eddy_client::Put::name);
    let put = attributes.view().iter().fold(put, |put, (name, value)| put.with(&name, value));
    Ok(Operation::new(client.runtime, async { put.await.map(File).map_err(Failure::from) })
        .reporting(on_progress, progress))
}

/// The files, and why some may be missing.
pub fn listed(list: &FileList) -> (Vec<File>, Option<String>) {
    (list.iter().cloned().map(File).collect(), list.incomplete().map(String::from))
}
