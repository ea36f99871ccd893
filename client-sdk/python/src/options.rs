//! Keyword arguments, as the SDK's builders take them.

use std::time::{Duration, SystemTime};

use eddy_client::time::parse_time;
use eddy_client::{Authority, Builder, Item, JoinGroup, Order, Reach, Request, Store, Subscribe};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

use crate::convert;
use crate::errors::Failure;

type Given<'py> = Bound<'py, PyAny>;

/// Applies each argument that is not `None`. `set` gives `None` for a name that it does not know.
fn apply<'py, T>(
    start: T,
    options: &Bound<'py, PyDict>,
    set: impl Fn(T, &str, &Given<'py>) -> PyResult<Option<T>>,
) -> PyResult<T> {
    options.iter().filter(|(_, value)| !value.is_none()).try_fold(start, |built, (name, value)| {
        let name = name.str()?;
        let next = set(built, name.to_str()?, &value).map_err(|error| {
            PyErr::from_type(
                error.get_type(name.py()),
                format!("{name}: {}", error.value(name.py())),
            )
        })?;
        next.ok_or_else(|| PyTypeError::new_err(format!("there is no option `{name}` here")))
    })
}

/// Seconds, or a `timedelta`.
pub fn duration(value: &Given<'_>) -> PyResult<Duration> {
    match value.extract::<f64>() {
        Ok(f64::INFINITY) => Ok(Duration::MAX),
        Ok(seconds) => Ok(Duration::try_from_secs_f64(seconds)
            .map_err(|_| Failure::invalid("expected seconds, from zero up"))?),
        Err(_) => value
            .extract()
            .map_err(|_| Failure::invalid("expected seconds or a timedelta, from zero up").into()),
    }
}

/// A `datetime` with a zone, a `timedelta` ago, or text as the command line takes it.
fn time(value: &Given<'_>) -> PyResult<SystemTime> {
    if let Ok(text) = value.cast::<PyString>() {
        return Ok(parse_time(text.to_str()?).map_err(Failure::invalid)?);
    }
    let ago = |age: Duration| {
        SystemTime::now()
            .checked_sub(age)
            .unwrap_or(SystemTime::UNIX_EPOCH)
            .max(SystemTime::UNIX_EPOCH)
    };
    let time = value.extract().map(ago).or_else(|_| value.extract());
    time.map_err(|_| {
        Failure::invalid(
            "expected a datetime with a time zone, a timedelta ago, or text such as '10m'",
        )
        .into()
    })
}

fn choice<T: Copy>(value: &Given<'_>, choices: &[(&str, T)]) -> PyResult<T> {
    let given = value.extract::<&str>()?;
    let expected = || {
        Failure::invalid(format_args!(
            "expected one of {:?}",
            Vec::from_iter(choices.iter().map(|(name, _)| name))
        ))
    };
    Ok(choices.iter().find(|(name, _)| *name == given).ok_or_else(expected)?.1)
}

fn reach(value: &Given<'_>) -> PyResult<Reach> {
    choice(
        value,
        &[
            ("sub", Reach::Subscribed),
            ("fld", Reach::Flood),
            ("summary", Reach::Summary),
            ("all", Reach::All),
        ],
    )
}

pub fn item(
    attributes: &Given<'_>,
    body: Option<&Given<'_>>,
    ttl: Option<&Given<'_>>,
    deadline: Option<&Given<'_>>,
) -> PyResult<Item> {
    let mut item = Item::from(convert::attributes(attributes)?);
    if let Some(body) = body {
        item = item.body(match (body.extract::<&[u8]>(), body.cast::<PyString>()) {
            (Ok(bytes), _) => bytes.to_vec(),
            (_, Ok(text)) => text.to_str()?.into(),
            _ => body
                .py()
                .import("eddy_client._values")?
                .call_method1("plain_body", (body,))?
                .extract::<&[u8]>()?
                .to_vec(),
        });
    }
    item = ttl.map(duration).transpose()?.into_iter().fold(item, Item::ttl);
    Ok(deadline.map(duration).transpose()?.into_iter().fold(item, Item::deadline))
}

pub fn builder(options: &Bound<'_, PyDict>) -> PyResult<Builder> {
    apply(Builder::default(), options, |builder, name, value| {
        Ok(Some(match name {
            "token" => builder.access_token(value.extract::<&str>()?.trim()),
            "ca" => builder.tls(
                &Authority::load(&value.extract::<std::path::PathBuf>()?)
                    .map_err(Failure::invalid)?,
            ),
            "insecure" if value.is_truthy()? => builder.insecure(),
            "insecure" => builder,
            "name" => builder.name(value.extract()?),
            "will" => builder.will(convert::attributes(value)?),
            "outbox" => builder.outbox(value.extract::<std::path::PathBuf>()?),
            "outbox_size" => builder.outbox_size(value.extract()?),
            "timeout" => builder.timeout(duration(value)?),
            "connect_timeout" => builder.connect_timeout(duration(value)?),
            "lookup_timeout" => builder.lookup_timeout(duration(value)?),
            "reconnect_for" => builder.reconnect_for(duration(value)?),
            "receive_buffer" => builder.receive_buffer(value.extract()?),
            "publish_buffer" => builder.publish_buffer(value.extract()?),
            "history_buffer" => builder.history_buffer(value.extract()?),
            _ => return Ok(None),
        }))
    })
}

pub fn subscribe(subscribe: Subscribe, options: &Bound<'_, PyDict>) -> PyResult<Subscribe> {
    apply(subscribe, options, |subscribe, name, value| {
        Ok(Some(match name {
            "since" => subscribe.since_time(time(value)?),
            "until" => subscribe.until(time(value)?),
            "reach" => subscribe.reach(reach(value)?),
            "latest_by" => subscribe.latest_by(value.extract()?),
            _ => return Ok(None),
        }))
    })
}

pub fn group(
    subscribe: Subscribe,
    group: &str,
    options: &Bound<'_, PyDict>,
) -> PyResult<JoinGroup> {
    let since = options
        .get_item("since")?
        .filter(|since| !since.is_none())
        .as_ref()
        .map(time)
        .transpose()?;
    apply(
        since.into_iter().fold(subscribe, Subscribe::since_time).group(group),
        options,
        |join, name, value| {
            Ok(Some(match name {
                "since" => join,
                "lease" => join.lease(duration(value)?),
                "in_flight" => join.in_flight(value.extract()?),
                "attempts" => join.attempts(value.extract()?),
                _ => return Ok(None),
            }))
        },
    )
}

pub fn request(request: Request, options: &Bound<'_, PyDict>) -> PyResult<Request> {
    apply(request, options, |request, name, value| {
        Ok(Some(match name {
            "since" => request.since_time(time(value)?),
            "until" => request.until(time(value)?),
            "reach" => request.reach(reach(value)?),
            "latest_by" => request.latest_by(value.extract()?),
            "order" => request
                .order(choice(value, &[("oldest", Order::Oldest), ("newest", Order::Newest)])?),
            "after" => request.after(value.extract::<&str>()?.parse().map_err(Failure::invalid)?),
            "limit" => request.limit(value.extract()?),
            "first" if value.is_truthy()? => request.first(),
            "first" => request,
            "wait" => request.wait(duration(value)?),
            "timeout" => request.timeout(duration(value)?),
            _ => return Ok(None),
        }))
    })
}

pub fn store(store: Store, options: &Bound<'_, PyDict>) -> PyResult<Store> {
    apply(store, options, |store, name, value| {
        Ok(Some(match name {
            "latest_by" => store.latest_by(value.extract()?),
            "max_bytes" => store.max_bytes(value.extract()?),
            "max_items" => store.max_items(value.extract()?),
            "max_age" => store.max_age(duration(value)?),
            _ => return Ok(None),
        }))
    })
}
