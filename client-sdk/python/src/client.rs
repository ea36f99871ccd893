//! Connecting, and a client's calls.

use std::path::PathBuf;
use std::time::Duration;

use eddy_client::{Store, Subscribe, Token};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use tokio::runtime::Handle;

use crate::convert::Json;
use crate::errors::Failure;
use crate::items::Arrival;
use crate::operation::{Operation, runtime};
use crate::streams::{Source, Stream};
use crate::{files, options};

type Given<'a, 'py> = &'a Bound<'py, PyAny>;

/// Gives the client, and the subscriptions of the session that it has resumed.
#[pyfunction]
pub fn connect(
    brokers: Vec<String>,
    session: Option<&str>,
    in_background: bool,
    options: &Bound<'_, PyDict>,
) -> PyResult<Operation> {
    let (builder, runtime) = (options::builder(options)?.brokers(brokers), runtime()?);
    let token = session.map(serde_json::from_str::<Token>).transpose();
    let token =
        token.map_err(|error| Failure::invalid(format_args!("that is not a session: {error}")))?;
    Ok(Operation::new(runtime, async move {
        let (sdk, subscriptions) = match (token, in_background) {
            (None, false) => (builder.connect().await?, Vec::new()),
            (None, true) => (builder.connect_in_background().await?, Vec::new()),
            (Some(token), false) => builder.resume(token).await?,
            (Some(token), true) => builder.resume_in_background(token).await?,
        };
        let streams =
            subscriptions.into_iter().map(|one| Stream::new(runtime, Source::Subscription(one)));
        Ok((Client { sdk, runtime }, Vec::from_iter(streams)))
    }))
}

#[pyclass(frozen)]
pub struct Client {
    pub sdk: eddy_client::Client,
    pub runtime: &'static Handle,
}

impl Client {
    pub fn run<T, F>(&self, call: impl FnOnce(eddy_client::Client) -> F) -> Operation
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = eddy_client::Result<T>> + Send + 'static,
    {
        let work = call(self.sdk.clone());
        Operation::new(self.runtime, async { Ok(work.await?) })
    }

    fn open<S>(
        &self,
        opening: impl Future<Output = eddy_client::Result<S>> + Send + 'static,
        source: fn(S) -> Source,
    ) -> Operation
    where
        S: 'static,
    {
        let runtime = self.runtime;
        self.run(async move |_| Ok(Stream::new(runtime, source(opening.await?))))
    }

    fn start_subscribing(&self, filter: &str, history: bool) -> Subscribe {
        if history { self.sdk.history(filter) } else { self.sdk.subscribe(filter) }
    }
}

fn session_text(token: &Token) -> String {
    serde_json::to_string(token).expect("a token is plain data")
}

#[pymethods]
impl Client {
    fn publish(
        &self,
        attributes: Given,
        body: Option<Given>,
        ttl: Option<Given>,
        deadline: Option<Given>,
    ) -> PyResult<Operation> {
        let item = options::item(attributes, body, ttl, deadline)?;
        Ok(self.run(async |client| Ok(client.publish(item).await?.to_string())))
    }

    fn call(
        &self,
        attributes: Given,
        body: Option<Given>,
        deadline: Option<Given>,
    ) -> PyResult<Operation> {
        let item = options::item(attributes, body, None, deadline)?;
        Ok(self.run(async |client| client.call(item).await.map(Arrival::Item)))
    }

    fn flush(&self) -> Operation {
        self.run(async |client| client.flush().await)
    }

    fn subscribe(
        &self,
        filter: &str,
        history: bool,
        options: &Bound<'_, PyDict>,
    ) -> PyResult<Operation> {
        Ok(self.open(
            options::subscribe(self.start_subscribing(filter, history), options)?,
            Source::Subscription,
        ))
    }

    fn join_group(
        &self,
        filter: &str,
        name: &str,
        history: bool,
        options: &Bound<'_, PyDict>,
    ) -> PyResult<Operation> {
        Ok(self.open(
            options::group(self.start_subscribing(filter, history), name, options)?,
            Source::Jobs,
        ))
    }

    fn request(&self, filter: &str, options: &Bound<'_, PyDict>) -> PyResult<Operation> {
        Ok(self.open(options::request(self.sdk.request(filter), options)?, |responses| {
            Source::Responses(responses, false)
        }))
    }

    fn hints(&self, filter: String, wait: Given) -> PyResult<Operation> {
        let wait = options::duration(wait)?;
        Ok(self.run(async move |client| client.hints(filter, wait).await))
    }

    fn events(&self) -> Stream {
        Stream::new(self.runtime, Source::Events(self.sdk.events()))
    }

    fn add_store(&self, filter: &str, options: &Bound<'_, PyDict>) -> PyResult<Operation> {
        let store = options::store(Store::new(filter), options)?;
        Ok(self.run(async |client| client.add_store(store).await))
    }

    fn remove_store(&self, filter: String, latest_by: Option<String>) -> Operation {
        self.run(async |client| match latest_by {
            Some(key) => client.remove_latest_store(filter, &key).await,
            None => client.remove_store(filter).await,
        })
    }

    fn retract(&self, filter: String) -> Operation {
        self.run(async |client| {
            client.retract(filter).await.map(|done| (done.out_of_reach, done.unconfirmed))
        })
    }

    fn status(&self) -> Operation {
        self.run(async |client| {
            client
                .status_with_details()
                .await
                .map(|(status, details)| Json::of(&details.merged_with(&status)))
        })
    }

    fn demand(&self) -> Operation {
        self.run(async |client| Ok(Json::of(&client.demand().await?)))
    }

    fn clients(&self) -> Operation {
        self.run(async |client| Ok(Json::of(&client.clients().await?)))
    }

    fn backup(&self, path: std::path::PathBuf) -> Operation {
        self.run(async move |client| client.backup().save(path).await)
    }

    fn kick(&self, name: String) -> Operation {
        self.run(async move |client| client.kick(&name).await)
    }

    fn forget(&self, broker: String, holes_only: bool) -> Operation {
        self.run(async move |client| {
            if holes_only {
                client.forget_holes(&broker).await
            } else {
                client.forget(&broker).await
            }
        })
    }

    fn groups(&self) -> Operation {
        self.run(async |client| Ok(Json::of(&client.groups().await?)))
    }

    fn failed_jobs(&self, group: String) -> Operation {
        self.run(async move |client| {
            Ok(Vec::from_iter(client.failed_jobs(&group).await?.into_iter().map(Arrival::Item)))
        })
    }

    fn retry_failed_jobs(&self, group: String) -> Operation {
        self.run(async move |client| client.retry_failed_jobs(&group).await)
    }

    fn discard_failed_jobs(&self, group: String) -> Operation {
        self.run(async move |client| client.discard_failed_jobs(&group).await)
    }

    fn remove_group(&self, group: String) -> Operation {
        self.run(async move |client| client.remove_group(&group).await)
    }

    fn put(
        &self,
        path: PathBuf,
        name: Option<&str>,
        attributes: Given,
        on_progress: Option<Py<PyAny>>,
    ) -> PyResult<Operation> {
        files::put(self, path, name, attributes, on_progress)
    }

    fn files(&self, filter: String) -> Operation {
        self.run(async |client| Ok(files::listed(&client.files(filter).await?)))
    }

    fn files_named(&self, name: String) -> Operation {
        self.run(async move |client| Ok(files::listed(&client.files_named(&name).await?)))
    }

    fn ping(&self) -> Operation {
        self.run(async |client| {
            client.ping().await.as_ref().map(Duration::as_secs_f64).map_err(Clone::clone)
        })
    }

    fn move_to(&self, address: String) -> Operation {
        self.run(async |client| client.move_to(address).await)
    }

    fn detach(&self) -> Operation {
        self.run(async |client| Ok(session_text(&client.detach().await?)))
    }

    fn checkpoint(&self) -> String {
        session_text(&self.sdk.checkpoint())
    }

    fn close(&self) -> Operation {
        self.run(async |client| client.close().await)
    }

    fn broker_name(&self) -> String {
        self.sdk.broker_name()
    }

    fn is_connected(&self) -> bool {
        self.sdk.is_connected()
    }

    fn out_of_reach(&self) -> Vec<String> {
        self.sdk.out_of_reach()
    }

    fn acknowledged(&self) -> u64 {
        self.sdk.acknowledged()
    }

    fn waiting_in_outbox(&self) -> u64 {
        self.sdk.waiting_in_outbox()
    }
}
