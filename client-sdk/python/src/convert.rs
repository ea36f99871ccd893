//! Between Python's values and Eddy's.

use std::cell::Cell;

use eddy_client::{Attributes, AttributesRef, Value};
use eddy_filter::flatten::Flattener;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyMapping, PyString, PyTuple};
use serde::Serialize;

use crate::errors::Failure;

/// As deep as a broker's HTTP port takes by default. It also ends a dict that holds itself.
const DEEPEST_NESTING: usize = 64;

/// Flattens a mapping, as a JSON record is.
pub fn attributes(mapping: &Bound<'_, PyAny>) -> PyResult<Attributes> {
    if !mapping.is_instance_of::<PyDict>() && mapping.cast::<PyMapping>().is_err() {
        return Err(Failure::item(format_args!(
            "attributes must be a dict, and not {}",
            mapping.get_type().name()?
        ))
        .into());
    }
    // Its buffers are used again. It is taken out, since a value's own code may publish.
    thread_local!(static FLATTENER: Cell<Option<Box<Flattener>>> = const { Cell::new(None) });
    let mut flattener = FLATTENER.take().unwrap_or_default();
    let (added, attributes) = (add(&mut flattener, mapping), flattener.finish());
    FLATTENER.set(Some(flattener));
    added.map(|()| attributes)
}

fn add(flattener: &mut Flattener, value: &Bound<'_, PyAny>) -> PyResult<()> {
    let refusal = |flattener: &Flattener, problem: &str| {
        PyErr::from(Failure::item(format_args!("{:?} {problem}", flattener.name())))
    };
    let scalar = if let Ok(text) = value.cast::<PyString>() {
        Some(text.to_str()?.into())
    } else if let Ok(flag) = value.cast::<PyBool>() {
        Some(flag.is_true().into())
    } else if value.is_instance_of::<PyInt>() {
        Some(Value::Int(
            value.extract().map_err(|_| refusal(flattener, "is too large for 64 signed bits"))?,
        ))
    } else if let Ok(float) = value.cast::<PyFloat>() {
        Some(float.value().into())
    } else if value.is_none() {
        None
    } else if flattener.depth() >= DEEPEST_NESTING {
        return Err(Failure::item(format_args!(
            "the attributes nest more than {DEEPEST_NESTING} deep"
        ))
        .into());
    } else if let Ok(dict) = value.cast::<PyDict>() {
        return add_members(flattener, dict);
    } else if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
        flattener.open_array().map_err(Failure::item)?;
        value.try_iter()?.try_for_each(|element| add(flattener, &element?))?;
        return Ok(flattener.close().map_err(Failure::item)?);
    } else {
        let plain = value
            .py()
            .import("eddy_client._values")?
            .call_method1("plain", (value, flattener.name()))?;
        return add(flattener, &plain);
    };
    Ok(flattener.value(scalar).map_err(Failure::item)?)
}

fn add_members(flattener: &mut Flattener, dict: &Bound<'_, PyDict>) -> PyResult<()> {
    flattener.open_object().map_err(Failure::item)?;
    for (key, value) in dict {
        flattener.key(key.str()?.to_str()?);
        add(flattener, &value)?;
    }
    Ok(flattener.close().map_err(Failure::item)?)
}

pub fn fill(dict: &Bound<'_, PyDict>, attributes: AttributesRef<'_>) -> PyResult<()> {
    // Names are interned, since most items have the same ones.
    attributes.iter().try_for_each(|(name, value)| {
        dict.set_item(PyString::intern(dict.py(), &name), to_python(dict.py(), value)?)
    })
}

fn to_python(py: Python<'_>, value: Value) -> PyResult<Bound<'_, PyAny>> {
    match value {
        Value::Bool(value) => value.into_bound_py_any(py),
        Value::Int(value) => value.into_bound_py_any(py),
        Value::Float(value) => value.into_bound_py_any(py),
        Value::String(text) => text.into_bound_py_any(py),
        Value::List(values) => values
            .into_iter()
            .map(|one| to_python(py, one))
            .collect::<PyResult<Vec<_>>>()?
            .into_bound_py_any(py),
    }
}

/// Plain data, which reaches Python as dicts and lists.
pub struct Json(String);

impl Json {
    pub fn of(value: &impl Serialize) -> Self {
        Self(serde_json::to_string(value).expect("it is plain data"))
    }
}

impl<'py> IntoPyObject<'py> for Json {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        py.import("json")?.call_method1("loads", (self.0,))
    }
}
