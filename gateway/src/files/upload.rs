//! `PUT /files/NAME`. A put begins with the file's hashes, so the body goes to a temporary file first.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use eddy_broker::Settings;
use eddy_client::Error;
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::Name;
use crate::caller::Caller;
use crate::failure::{Failure, json};

/// The spool's room is counted in units of this size.
const UNIT_BYTES: u64 = 1 << 10;

/// Where bodies wait. Together they take no more than `files.size`.
#[derive(Clone)]
pub(super) struct Spool {
    folder: PathBuf,
    room: Arc<Semaphore>,
}

impl Spool {
    pub fn new(settings: &Settings) -> Self {
        let units = settings.file_bytes().div_ceil(UNIT_BYTES).min(Semaphore::MAX_PERMITS as u64);
        let folder = settings.data_dir.clone().unwrap_or_else(std::env::temp_dir);
        Self { folder, room: Arc::new(Semaphore::new(units as usize)) }
    }

    /// A body as a file with no name, and the room that it takes.
    async fn receive(
        &self,
        body: Body,
        settings: &Settings,
    ) -> Result<(Arc<File>, OwnedSemaphorePermit), Failure> {
        let no_room = |cause: &dyn std::fmt::Display| {
            Failure::new(
                StatusCode::INSUFFICIENT_STORAGE,
                format_args!("the broker cannot take the file: {cause}"),
            )
        };
        let take = |units: u64| {
            let permit =
                self.room.clone().try_acquire_many_owned(units.try_into().unwrap_or(u32::MAX));
            permit.map_err(|_| no_room(&"with the other uploads under way, it is over files.size"))
        };
        let (mut room, mut size) = (take(0)?, 0);
        let (file, mut chunks) = (
            Arc::new(tempfile::tempfile_in(&self.folder).map_err(|error| no_room(&error))?),
            body.into_data_stream(),
        );
        let late = |_| {
            Failure::new(StatusCode::REQUEST_TIMEOUT, "the rest of the file did not come in time")
        };
        while let Some(chunk) =
            timeout(settings.session.timeout, chunks.next()).await.map_err(late)?
        {
            let (chunk, own) = (chunk.map_err(Failure::bad)?, file.clone());
            size += chunk.len() as u64;
            check_size(size, settings)?;
            room.merge(take(size.div_ceil(UNIT_BYTES) - room.num_permits() as u64)?);
            let written = tokio::task::spawn_blocking(move || (&*own).write_all(&chunk)).await;
            written.map_err(|error| no_room(&error))?.map_err(|error| no_room(&error))?;
        }
        Ok((file, room))
    }
}

fn check_size(bytes: u64, settings: &Settings) -> Result<(), Failure> {
    let too_large = || {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the file is larger than the broker's files.size",
        )
    };
    (bytes <= settings.file_bytes()).then_some(()).ok_or_else(too_large)
}

pub(super) async fn put(
    spool: Spool,
    caller: Caller,
    name: Name,
    pairs: Result<Query<Vec<(String, String)>>, QueryRejection>,
    body: Body,
) -> Result<Response, Failure> {
    let (Path(name), Query(pairs), settings) = (name?, pairs?, caller.broker.settings());
    let pairs = pairs.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    let (attributes, _) = eddy_records::read_pairs(pairs).map_err(Failure::bad)?;
    caller.check_may_publish()?;
    check_size(body.size_hint().lower(), settings).map_err(|failure| caller.count(failure))?;
    let ((file, _room), client) = (spool.receive(body, settings).await?, caller.client().await?);
    let put = client
        .put_open(&name, file.try_clone().map_err(|error| Error::LocalFile(error.to_string()))?);
    match attributes.view().iter().fold(put, |put, (key, value)| put.with(&key, value)).await {
        Ok(file) => Ok((StatusCode::CREATED, json(&file)).into_response()),
        Err(error @ Error::Refused(_)) => {
            Err(Failure::new(StatusCode::INSUFFICIENT_STORAGE, error))
        }
        Err(error) => Err(caller.count(error.into())),
    }
}
