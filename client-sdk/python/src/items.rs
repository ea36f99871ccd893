//! Items that have arrived. Each reaches Python as a dict of its attributes, which holds the rest of it.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use eddy_client::{Error, Filter};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyType};
use pyo3::{IntoPyObjectExt, intern};

use crate::errors::Failure;
use crate::operation::{Operation, lock, runtime};
use crate::{convert, options};

#[pyclass(frozen)]
pub struct Delivery(eddy_client::Delivery);

#[pymethods]
impl Delivery {
    fn id(&self) -> String {
        self.0.id().to_string()
    }

    fn body(&self) -> &[u8] {
        self.0.body()
    }

    fn published(&self) -> SystemTime {
        self.0.published()
    }

    fn deadline(&self) -> Option<SystemTime> {
        self.0.deadline()
    }

    fn ttl(&self) -> Option<Duration> {
        self.0.ttl()
    }

    fn source(&self) -> String {
        format!("{:?}", self.0.source()).to_lowercase()
    }

    fn hops(&self) -> u16 {
        self.0.hops()
    }

    fn is_call(&self) -> bool {
        self.0.is_call()
    }

    fn reply(
        &self,
        attributes: &Bound<'_, PyAny>,
        body: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Operation> {
        let (call, item) = (self.0.clone(), options::item(attributes, body, None, None)?);
        Ok(Operation::new(runtime()?, async move { Ok(call.reply(item).await?.to_string()) }))
    }
}

/// A job's lease, until the app has given its verdict.
#[pyclass(frozen)]
pub struct Job {
    job: Mutex<Option<eddy_client::Job>>,
    #[pyo3(get)]
    attempt: u32,
}

#[pymethods]
impl Job {
    fn ack(&self) {
        lock(&self.job).take().into_iter().for_each(eddy_client::Job::ack);
    }

    fn retry(&self, after: Option<&Bound<'_, PyAny>>) -> PyResult<()> {
        match (after.map(options::duration).transpose()?, lock(&self.job).take()) {
            (Some(pause), Some(job)) => job.retry_after(pause),
            (_, job) => job.into_iter().for_each(eddy_client::Job::retry),
        }
        Ok(())
    }

    fn extend(&self) {
        lock(&self.job).iter().for_each(eddy_client::Job::extend);
    }
}

/// Something that a stream has given, on its way to Python.
pub enum Arrival {
    Item(eddy_client::Delivery),
    Job(eddy_client::Job),
    Bytes(Vec<u8>),
    Event(eddy_client::ConnectionEvent),
}

impl<'py> IntoPyObject<'py> for Arrival {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        static ITEM: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        static JOB: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        match self {
            Self::Item(item) => as_dict(ITEM.import(py, "eddy_client._items", "Item")?, item),
            Self::Job(job) => {
                let dict = as_dict(JOB.import(py, "eddy_client._items", "Job")?, (*job).clone())?;
                dict.setattr(
                    intern!(py, "_job"),
                    Job { attempt: job.attempt(), job: Mutex::new(Some(job)) },
                )
                .map(|()| dict)
            }
            Self::Bytes(bytes) => bytes.into_bound_py_any(py),
            Self::Event(event) => {
                let kind = String::from_iter(
                    format!("{event:?}").chars().take_while(char::is_ascii_alphabetic),
                );
                py.import("eddy_client._items")?
                    .call_method1("ConnectionEvent", (kind, event.to_string()))
            }
        }
    }
}

fn as_dict<'py>(
    class: &Bound<'py, PyType>,
    item: eddy_client::Delivery,
) -> PyResult<Bound<'py, PyAny>> {
    let dict = class.call0()?;
    convert::fill(dict.cast::<PyDict>()?, item.attributes())?;
    dict.setattr(intern!(class.py(), "_delivery"), Delivery(item)).map(|()| dict)
}

#[pyfunction]
pub fn filter_matches(filter: &str, attributes: &Bound<'_, PyAny>) -> PyResult<bool> {
    let filter = Filter::parse(filter).map_err(|error| Failure::from(Error::from(error)))?;
    match attributes.cast::<Delivery>() {
        Ok(item) => Ok(filter.matches(item.get().0.attributes())),
        Err(_) => Ok(filter.matches(&convert::attributes(attributes)?)),
    }
}
