//! The ways to name a file together with options: `F nearest K`, `contacts F` and `positions F`.
//!
//! Options are taken from the end, so that a file's name may hold spaces.

use std::path::Path;

use super::error::{TopologyError, TopologyErrorKind, excerpt};
use super::formats::matrix;
use super::{Topology, traces};

/// Returns `None` if `spec` has none of these forms.
pub(super) fn load(spec: &str, folder: &Path) -> Option<Result<Topology, TopologyError>> {
    let (first, rest) = spec.trim().split_once(' ').unwrap_or((spec, ""));
    match first {
        "contacts" | "positions" => Some(load_trace(first, rest, folder)),
        _ => {
            let (file, count) = last_option(spec, "nearest")?;
            Some(load_matrix(&folder.join(file), count))
        }
    }
}

fn load_matrix(path: &Path, count: &str) -> Result<Topology, TopologyError> {
    let nearest = count.parse().ok().filter(|&nearest| nearest > 0);
    let nearest = nearest.ok_or_else(|| unusable("nearest", count, "a whole number from 1 up"))?;
    matrix::read(path, nearest).map_err(|error| error.in_file(path))
}

fn load_trace(kind: &str, mut file: &str, folder: &Path) -> Result<Topology, TopologyError> {
    let (mut scale, mut range) = (None, None);
    loop {
        if let (None, Some((rest, value))) = (scale, last_option(file, "scale")) {
            let factor =
                value.parse().ok().filter(|&factor: &f64| factor > 0.0 && factor.is_finite());
            (file, scale) =
                (rest, Some(factor.ok_or_else(|| unusable("scale", value, "a number above 0"))?));
        } else if let (None, Some((rest, value))) = (range, last_option(file, "range")) {
            (file, range) =
                (rest, Some(traces::metres(value).map_err(TopologyErrorKind::BadOption)?));
        } else {
            break;
        }
    }
    let (path, scale) = (folder.join(file.trim()), scale.unwrap_or(1.0));
    let loaded = match (kind, range) {
        ("contacts", None) if path.is_file() => traces::from_contacts(&path, scale),
        ("positions", Some(range)) if path.is_file() => traces::from_positions(&path, range, scale),
        _ => {
            let missing =
                if path.is_file() || file.is_empty() { "" } else { "there is no such file; " };
            let form =
                if kind == "contacts" { "contacts FILE" } else { "positions FILE range 250m" };
            Err(TopologyErrorKind::BadOption(format!(
                "{missing}write it like \"{form} [scale 10]\""
            ))
            .into())
        }
    };
    loaded.map_err(|error| if file.is_empty() { error } else { error.in_file(&path) })
}

/// Splits `… name value` into what comes before the name, and the value.
fn last_option<'a>(text: &'a str, name: &str) -> Option<(&'a str, &'a str)> {
    let (rest, value) = text.trim_end().rsplit_once(' ')?;
    let (rest, word) = rest.trim_end().rsplit_once(' ')?;
    (word == name).then_some((rest.trim_end(), value))
}

fn unusable(option: &str, value: &str, wanted: &str) -> TopologyErrorKind {
    TopologyErrorKind::BadOption(format!("{option} needs {wanted}, not {:?}", excerpt(value)))
}
