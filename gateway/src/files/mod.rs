//! `/files`: listing, putting, fetching and removing files.

mod download;
mod upload;

use axum::Router;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use eddy_broker::Handle;
use eddy_client::{Client, FileList};
use serde::Deserialize;
use serde_json::json;

use crate::caller::Caller;
use crate::failure::{Failure, json};

type Name = Result<Path<String>, PathRejection>;

pub(crate) fn routes(broker: &Handle) -> Router<Handle> {
    let spool = upload::Spool::new(broker.settings());
    let put = move |caller, name, attributes, request| {
        upload::put(spool, caller, name, attributes, request)
    };
    Router::new()
        .route("/files", get(list))
        .route("/files/{*name}", get(download::get).put(put).delete(remove))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    #[serde(default)]
    filter: String,
}

async fn list(
    caller: Caller,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let filter = caller.filter(&options?.filter)?;
    let files = caller.client().await?.files(filter).await?;
    let lines = files.iter().map(|file| serde_json::to_string(file).expect("a file is plain data"));
    let gap = files.incomplete().map(|reason| json!({"gap": {"reason": reason}}).to_string());
    let body = String::from_iter(lines.chain(gap).map(|line| line + "\n"));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

/// The files with a name or a hash, of which there is at least one.
async fn find(caller: &Caller, name: Name) -> Result<(Client, FileList), Failure> {
    let Path(name) = name?;
    caller.filter("")?;
    let client = caller.client().await?;
    let files = client.files_named(&name).await?;
    match (files.is_empty(), files.incomplete()) {
        (false, _) => Ok((client, files)),
        (true, None) => {
            Err(Failure::new(StatusCode::NOT_FOUND, format_args!("there is no file {name:?}")))
        }
        (true, Some(reason)) => Err(Failure::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format_args!("no file {name:?} was found, but {reason}"),
        )),
    }
}

async fn remove(caller: Caller, name: Name) -> Result<Response, Failure> {
    let (client, files) = find(&caller, name).await?;
    let incomplete =
        client.remove_files(&files).await.map_err(|error| caller.count(error.into()))?;
    Ok(json(&json!({"removed": files.len(), "incomplete": incomplete})))
}
